/* Compares some clean blocks with the disk, to notice a disk that was written without the cache. */
#pragma once

#include "backing/core/core.h"

#define SAMPLE_BLOCKS 32

struct disk_sample {
	struct volume *volume;
	uint64_t end;

	struct io reads[SAMPLE_BLOCKS];
	uint32_t checksums[SAMPLE_BLOCKS];
	unsigned int count, pending;
	bool differs;
	_Alignas(CACHE_BLOCK_SIZE) uint8_t data[];
};

/*
 * Samples the blocks before `end`. The answer is in `differs` once `pending` is 0. Nothing may
 * write to the volume meanwhile. Give it to free(). NULL without memory.
 */
struct disk_sample *sample_start(struct volume *volume, uint64_t end);
