#include "backing/evidence/sample.h"

#include <sys/param.h>

#include "backing/block/blocks.h"

/* File systems and partition tables keep their superblocks here, and every mount changes them. */
#define LEADING_BLOCKS 8
#define SLOTS_PER_STRIDE 4096

static void block_read(struct io *io, int result)
{
	struct disk_sample *sample = io->context;
	const struct volume *volume = sample->volume;
	uint64_t key = key_make(volume->number, io->offset / CACHE_BLOCK_SIZE);
	uint32_t checksum = block_checksum(volume->cache->journal.seed, key, io->buffer);

	sample->differs |= !result && checksum != sample->checksums[io - sample->reads];
	sample->pending--;
}

static bool try_slot(struct disk_sample *sample, uint32_t slot)
{
	struct volume *volume = sample->volume;
	const struct entry *entry = cache_entry(volume->cache, slot);
	uint64_t offset = key_block(entry->key) * CACHE_BLOCK_SIZE;
	struct io *io = &sample->reads[sample->count];

	if (entry->state != BLOCK_CLEAN || key_volume(entry->key) != volume->number ||
	    key_block(entry->key) >= sample->end ||
	    offset + CACHE_BLOCK_SIZE > volume->record->size)
		return false;
	sample->checksums[sample->count] = entry->checksum;
	sample->pending++;
	io_start_read(io, &volume->disk, offset,
		      sample->data + (size_t)sample->count++ * CACHE_BLOCK_SIZE, CACHE_BLOCK_SIZE,
		      block_read, sample);
	return true;
}

struct disk_sample *sample_start(struct volume *volume, uint64_t end)
{
	uint32_t slots = volume->cache->map.touched;
	uint32_t stride = MAX(slots / (SAMPLE_BLOCKS - LEADING_BLOCKS), 1);
	struct disk_sample *sample =
		io_allocate(sizeof(*sample) + SAMPLE_BLOCKS * CACHE_BLOCK_SIZE);

	if (!sample)
		return NULL;
	*sample = (struct disk_sample){ .volume = volume, .end = end };
	for (uint64_t block = 0; block < LEADING_BLOCKS; block++) {
		uint32_t slot = blocks_find(volume, block);

		if (slot != NO_SLOT)
			try_slot(sample, slot);
	}
	for (uint64_t first = 0; first < slots && sample->count < SAMPLE_BLOCKS; first += stride) {
		uint64_t limit = MIN(first + MIN(stride, SLOTS_PER_STRIDE), slots);

		for (uint32_t slot = first; slot < limit && !try_slot(sample, slot); slot++)
			;
	}
	return sample;
}
