/*
 * Hosts that compete for one modelled disk through the engine, on a virtual clock, so that a run
 * repeats exactly. Both of the rig's volumes lie on that disk. The SSD takes no time.
 */
#pragma once

#include "tests/engine/rig.h"

#define CONTENTION_HOSTS 8
#define CONTENTION_DRIVES 16

struct host_load {
	int volume;
	uint8_t io_class;
	bool sequential, writes;
	uint32_t length;
	uint32_t depth;	     /* requests kept in flight; or with 0 */
	uint32_t per_second; /* arriving at random, whatever became of the earlier ones */

	/* Of the last contention_run(). */
	double bytes_per_second, requests_per_second;
	uint64_t median_ns, p99_ns, longest_ns;
};

struct contention;

/* More than one drive make an array, which deals out objects of 4 MiB as Ceph does. */
struct contention *contention_create(uint64_t seed, unsigned int drives);
void contention_destroy(struct contention *contention);
struct rig *contention_rig(struct contention *contention);
/* From now on the drives answer nothing for this volume; with -1, they catch up. */
void contention_stall(struct contention *contention, int volume);
/* Requests that are still in flight at the end are awaited, and count in the latencies only. */
void contention_run(struct contention *contention, struct host_load *loads, unsigned int count,
		    unsigned int seconds);
