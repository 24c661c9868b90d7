/* A histogram of durations, accurate to 1%. Start from all zeros. */
#pragma once

#include <stdint.h>

#define LATENCY_STEP_BITS 6 /* 64 steps for each power of two */

struct latency {
	uint64_t count, total_ns, longest_ns;
	uint64_t buckets[(64 - LATENCY_STEP_BITS + 1) << LATENCY_STEP_BITS];
};

void latency_add(struct latency *latency, uint64_t ns);
/* The duration that `fraction` of all were no longer than. 0 if there were none. */
uint64_t latency_quantile(const struct latency *latency, double fraction);
