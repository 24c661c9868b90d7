/* Checks a cache after a crash. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "tests/engine/load.h"

static const char *verify_volume(struct rig *rig, struct oracle *oracle, bool power_was_cut,
				 uint8_t *bytes)
{
	struct cache_request read = { CACHE_READ, 0, oracle->sectors * ORACLE_SECTOR, bytes,
				      .io_class = CLASS_SEQUENTIAL };

	if (rig_request(rig, oracle->volume, read))
		return "a read failed";

	int sector = oracle_check(oracle, bytes, power_was_cut);

	if (sector < 0)
		return NULL;
	error_set(&rig->error, 0, "volume %d, sector %d is too old or foreign", oracle->volume,
		  sector);
	return rig->error.message;
}

/* A "clean" block that differs from the disk would change its contents when it is evicted. */
static const char *verify_disk(struct rig *rig, const struct oracle *oracle, const uint8_t *bytes)
{
	uint8_t sector[ORACLE_SECTOR];

	if (rig_job(rig, CACHE_JOB_FLUSH, oracle->volume, false))
		return rig->error.message;
	for (uint64_t offset = 0; offset < oracle->sectors * ORACLE_SECTOR;
	     offset += ORACLE_SECTOR) {
		image_read(&rig_disk(rig, oracle->volume)->current, offset, sector, ORACLE_SECTOR);
		if (memcmp(sector, bytes + offset, ORACLE_SECTOR) != 0)
			return "after a flush the disk differs from what was read";
	}
	return NULL;
}

/* Block by block, or a read would take clean blocks from the disk along with the misses. */
static const char *verify_clean_blocks(struct rig *rig, const struct oracle *oracle,
				       const uint8_t *bytes)
{
	uint64_t size = oracle->sectors * ORACLE_SECTOR;
	struct cache_request *reads = must_allocate(size / BLOCK * sizeof(*reads));
	uint8_t *again = io_allocate(size);

	for (uint64_t i = 0; i < size / BLOCK; i++) {
		reads[i] = (struct cache_request){ CACHE_READ, i * BLOCK, BLOCK, again + i * BLOCK,
						   .io_class = CLASS_SEQUENTIAL };
		rig_submit(rig, oracle->volume, &reads[i]);
	}
	for (uint64_t i = 0; i < size / BLOCK; i++)
		while (reads[i].result == 1)
			cache_wait(rig->cache, -1);
	cache_poll(rig->cache);

	bool same = !memcmp(again, bytes, size - size % BLOCK);

	free(again);
	free(reads);
	return same ? NULL : "a clean block differs from the disk";
}

static void note_message(void *context, const char *message)
{
	if (strstr(message, "has changed"))
		*(bool *)context = true;
}

static const char *open_crashed(struct rig *rig)
{
	/* It outlives the call, since the cache keeps its log. */
	static bool disk_changed;
	struct cache_open_options options = { .log = note_message, .log_context = &disk_changed };

	disk_changed = false;
	if (rig_open_with(rig, options) || rig_attach(rig, 0, (struct cache_attach_options){ 0 }) ||
	    rig_attach(rig, 1, (struct cache_attach_options){ 0 }))
		return rig->error.message;
	return disk_changed ? "a disk seemed to have been written without the cache" : NULL;
}

const char *load_verify(struct rig *rig, struct oracle *oracles, bool power_was_cut,
			uint8_t **bytes)
{
	const char *problem = open_crashed(rig);

	if (problem)
		return problem;

	uint8_t *scratch = io_allocate(ORACLE_MAX_SECTORS * ORACLE_SECTOR);

	/* Under this policy the reads below change nothing in the cache. */
	rig_set(rig, "policy", "paper");
	for (int volume = 0; volume < RIG_VOLUMES && !problem; volume++) {
		uint8_t *contents = bytes ? bytes[volume] : scratch;

		problem = verify_volume(rig, &oracles[volume], power_was_cut, contents);
		if (!problem)
			problem = verify_clean_blocks(rig, &oracles[volume], contents);
		if (!problem && !bytes)
			problem = verify_disk(rig, &oracles[volume], contents);
	}
	free(scratch);

	struct cache_stats stats = rig_stats(rig);

	if (!problem && (stats.damaged_clean_blocks || stats.damaged_dirty_blocks))
		return "a crash left a damaged block";
	return problem;
}
