/*
 * Plays a trace through a policy, and charges a modelled disk for what it is left to do: a seek for
 * each request that does not follow the last, and a time for each block.
 */
#pragma once

#include "backing/policy/policy.h"
#include "target/dssadm/advise/accesses.h"

struct playback {
	struct policy_settings settings;
	struct policy_disk disk;
	uint32_t capacity;
	bool heeds_hints;
};

/* Of the sample. */
struct playback_outcome {
	uint64_t misses, stored; /* in blocks */
	double disk_ns;
};

/* 0 or -ENOMEM. */
int playback_run(const struct playback *playback, const struct accesses *accesses,
		 struct playback_outcome *outcome);
