#include "initiator-tools/bench/latency.h"

#include "common/macros.h"

#define STEPS (1U << LATENCY_STEP_BITS)

void latency_add(struct latency *latency, uint64_t ns)
{
	unsigned int shift = 63 - __builtin_clzll(ns | STEPS) - LATENCY_STEP_BITS;

	latency->buckets[shift * STEPS + (ns >> shift)]++;
	latency->count++;
	latency->total_ns += ns;
	latency->longest_ns = MAX(latency->longest_ns, ns);
}

static uint64_t middle_of(unsigned int bucket)
{
	unsigned int shift = bucket < STEPS ? 0 : bucket / STEPS - 1;

	return ((uint64_t)(bucket - shift * STEPS) << shift) + (UINT64_C(1) << shift >> 1);
}

uint64_t latency_quantile(const struct latency *latency, double fraction)
{
	uint64_t seen = 0;

	for (unsigned int bucket = 0; bucket < ARRAY_LENGTH(latency->buckets); bucket++) {
		seen += latency->buckets[bucket];
		if (seen && (double)seen >= fraction * (double)latency->count)
			return MIN(middle_of(bucket), latency->longest_ns);
	}
	return 0;
}
