/* Compares some clean blocks with the disk, to notice a disk that was written without the cache. */
#pragma once

#include "backing/core/core.h"

#define SAMPLE_BLOCKS 32

struct disk_sample {
	struct volume *volume;
	uint64_t end;
	uint8_t *data;
	struct io reads[SAMPLE_BLOCKS];
	uint32_t checksums[SAMPLE_BLOCKS];
	unsigned int count, pending;
	bool differs;
};

/*
 * Samples the blocks before `end`. The answer is in `differs` once `pending` is 0. Nothing may
 * write to the volume meanwhile. NULL without memory.
 */
struct disk_sample *sample_start(struct volume *volume, uint64_t end);
void sample_destroy(struct disk_sample *sample);
