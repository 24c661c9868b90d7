/*
 * Changes the metadata of a used cache, makes its checksums right again so that the changes get
 * past them, and then opens and uses it. An edit is a block's index, an offset and a byte.
 */
#include <stdlib.h>
#include <sys/param.h>
#include <xxhash.h>

#include "backing/metadata/superblock.h"
#include "classifier/class.h"
#include "common/bytes.h"
#include "tests/engine/rig.h"

#define CAPACITY 16
#define EDIT_SIZE 4

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct rig original;
static struct geometry geometry;
static uint64_t seed;

static void make_original(void)
{
	struct disk_superblock header;

	rig_create(&original, 1, 64 * BLOCK, 64 * BLOCK);
	if (!geometry_for_capacity(&geometry, CAPACITY, CAPACITY) ||
	    rig_format(&original, CAPACITY, CAPACITY, false) || rig_open(&original))
		abort();
	for (int i = 1; i < 40; i++)
		rig_write(&original, i % 2, i * BLOCK, BLOCK, CLASS_TEMP + i % 3, i);
	rig_crash(&original, SIM_KILL);
	image_read(&rig_ssd(&original)->current, 0, &header, sizeof(header));
	seed = XXH3_64bits(header.uuid, sizeof(header.uuid));
}

static void edit_draft(struct sim_disk *ssd, const uint8_t *bytes)
{
	uint64_t offset = DRAFT_OFFSET + bytes[0] % DRAFT_BLOCKS * BLOCK;
	uint8_t block[BLOCK];

	image_read(&ssd->current, offset, block, BLOCK);
	block[load_le16(bytes + 1) % 256] = bytes[3];

	size_t length =
		sizeof(struct disk_page) +
		load_le16(block + offsetof(struct disk_page, deltas)) * sizeof(struct disk_delta);

	store_le64(block, XXH3_64bits_withSeed(block + 8, MIN(length, BLOCK) - 8, seed));
	sim_overwrite(ssd, offset, block, BLOCK);
}

static void edit(struct sim_disk *ssd, const uint8_t *bytes)
{
	uint32_t page = bytes[0] % (geometry.journal_pages + 1);
	uint64_t offset = page ? geometry_page_offset(&geometry, page, false) : 0;
	uint8_t block[BLOCK];

	image_read(&ssd->current, offset, block, BLOCK);
	block[load_le16(bytes + 1) % 1024] = bytes[3];
	if (page) {
		store_le64(block, XXH3_64bits_withSeed(block + 8, BLOCK - 8, seed));
	} else {
		uint32_t length = load_le32(block + offsetof(struct disk_superblock, length));

		store_le64(block + 8, XXH3_64bits(block + 16, MIN(MAX(length, 16), BLOCK) - 16));
	}
	sim_overwrite(ssd, offset, block, BLOCK);
	sim_overwrite(ssd,
		      page ? geometry_page_offset(&geometry, page, true) : SUPERBLOCK_COPY_OFFSET,
		      block, BLOCK);
}

static void check_loss(void *context, const struct volume *volume, uint64_t offset, uint64_t length)
{
	(void)context;
	if (offset + length > volume_size(volume))
		abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (!original.sim)
		make_original();

	struct rig rig = { .sim = sim_crash(original.sim, SIM_KILL, 1) };
	struct cache_open_options options = { .salvage = size % 2 };

	for (size_t done = 0; done + EDIT_SIZE <= MIN(size, 256); done += EDIT_SIZE)
		(data[done] < 192 ? edit : edit_draft)(rig_ssd(&rig), data + done);
	if (!rig_open_with(&rig, options)) {
		if (!rig_attach(&rig, 0, (struct cache_attach_options){ .adopt = true })) {
			rig_read(&rig, 0, 0, 24 * BLOCK, CLASS_TEMP);
			rig_write(&rig, 0, 20 * BLOCK + 512, 20 * BLOCK, CLASS_TEMP, 1);
			rig_job(&rig, CACHE_JOB_FLUSH, 0, false);
		}
		cache_list_lost(rig.cache, check_loss, NULL);
	}
	rig_destroy(&rig);
	return 0;
}
