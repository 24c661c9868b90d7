/*
 * Finds the least depth at which a disk gives about its full throughput: one request for a single
 * drive, many for an array or a Ceph image. Now and then it tries twice or half the depth for a
 * moment, and keeps the greater of the two only if that is clearly faster.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct depth_epoch {
	uint64_t work, ns;
	uint32_t samples;
	uint32_t held; /* samples in which more was asked of the disk than it was given */
};

struct depth_tuner {
	uint32_t depth;	  /* in force now */
	uint32_t settled; /* differs from `depth` during a trial */
	struct depth_epoch epoch;
	uint32_t stale; /* requests still to end that started at another depth */
	double rate;	/* at the settled depth, just before the last trial */
	uint32_t rest;	/* epochs until the next trial */
	uint32_t pause; /* the rest that follows a trial which changes nothing */
	bool downward, frugal;
};

void depth_tuner_init(struct depth_tuner *tuner);
/* A frugal one gives up more throughput for a short queue. A change starts the search anew. */
void depth_tuner_set_frugal(struct depth_tuner *tuner, bool frugal);
/*
 * A request has ended after the disk had been busy for `ns` since the one before. `demand` is the
 * depth that would have let every request start.
 */
void depth_tuner_sample(struct depth_tuner *tuner, uint64_t work, uint64_t ns, uint32_t demand);
