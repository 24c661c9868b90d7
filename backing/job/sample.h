/* Compares some clean blocks with the disk, to notice a disk that was written without the cache. */
#pragma once

#include "backing/engine.h"

#define SAMPLE_BLOCKS 32

struct sample {
	struct volume *volume;
	uint8_t *data;
	struct io reads[SAMPLE_BLOCKS];
	uint32_t checksums[SAMPLE_BLOCKS];
	unsigned int count, pending;
	bool differs;
};

/* The answer is in `differs` once `pending` is 0. Nothing may write to the volume meanwhile. */
int sample_start(struct sample *sample, struct volume *volume);
void sample_destroy(struct sample *sample);
