/*
 * Measures what a disk's reads cost: so much for a request that does not follow the last one, and
 * so much for each byte. A request is charged the time since it was issued or since the last one
 * ended, whichever is later, so waiting in a queue counts for nothing, and an array that serves
 * many at once is as cheap as it is to use. Old evidence fades.
 *
 * Some disks can only be reached through RAM: the page cache, or a file server's. While that
 * answers nearly every read, the times are those of the RAM, and the disk counts as unmeasured.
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
	bool is_behind_ram;
	float slow_shares[2]; /* of short and of long reads: those that took longer than RAM does */
};

struct disk_cost {
	double seek_ns, byte_ns;
};

struct cost_sample {
	uint64_t offset, length, started_ns, ended_ns;
	bool is_good_read; /* anything else only takes up time and moves the head */
};

void cost_observe(struct cost_meter *meter, struct cost_sample sample);
/* That of a hard disk, until it has been measured. */
struct disk_cost cost_estimate(const struct cost_meter *meter);
