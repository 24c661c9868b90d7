/*
 * Writes a structure that has two copies on a device. Each is flushed before the next is touched,
 * and the better one goes last, so that a crash leaves a whole copy.
 */
#pragma once

#include "backing/io/io.h"

struct twin_write {
	struct device *device;
	uint64_t offsets[2]; /* in the order of writing */
	void *buffer;
	uint64_t length;
	void (*done)(struct twin_write *twin, int result);

	unsigned int step;
	struct io io;
};

void twin_start(struct twin_write *twin);
/* Blocks, and does not call done(). */
int twin_run(const struct twin_write *twin);
