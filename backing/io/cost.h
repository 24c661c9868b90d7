/*
 * Measures what a disk's reads cost: so much for a request that does not follow the last one, and
 * so much for each byte. A request is charged the time since it was issued or since the last one
 * ended, whichever is later, so waiting in a queue counts for nothing, and an array that serves
 * many at once is as cheap as it is to use. Old evidence fades.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Sums for fitting a line of nanoseconds against bytes. */
struct cost_sums {
	double reads, bytes, ns, bytes_squared, bytes_by_ns;
};

/* All zeros is one that has seen nothing. */
struct cost_meter {
	struct cost_sums scattered, following;
	uint64_t head, ended_ns;
};

struct disk_cost {
	double seek_ns, byte_ns;
};

struct cost_sample {
	uint64_t offset, length, started_ns, ended_ns;
	bool is_good_read; /* anything else only takes up time and moves the head */
};

void cost_observe(struct cost_meter *meter, struct cost_sample sample);
/* That of a hard disk, until some reads have been seen. */
struct disk_cost cost_estimate(const struct cost_meter *meter);
