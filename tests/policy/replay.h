/* Runs a workload through one of our policies, or through ARC as a yardstick. */
#pragma once

#include "tests/policy/workload.h"

struct score {
	uint64_t accesses, hits, ssd_writes;
	double seconds; /* modelled: see replay.c */
};

struct score replay_policy(const struct workload *workload, enum policy_kind kind,
			   enum cache_scans scans, uint32_t capacity);
/* Megiddo and Modha's ARC (FAST 2003). It knows neither classes nor discards. */
struct score replay_arc(const struct workload *workload, uint32_t capacity);

static inline double score_percent(struct score score)
{
	return score.accesses ? 100.0 * (double)score.hits / (double)score.accesses : 0;
}
