/* The hit ratio, the disk's time and the SSD's writes, for each policy at each size of cache. */
#pragma once

#include "backing/policy/policy.h"
#include "target/dssadm/advise/accesses.h"

#define CURVES_MAX_SIZES 64

enum curve {
	CURVE_LRU,
	CURVE_PAPER,
	CURVE_UNHINTED, /* `adaptive` with the classes taken away; only if the trace has some */
	CURVE_ADAPTIVE,
	CURVE_OPTIMUM, /* with knowledge of the future, which no hints can better */
	CURVES,
};

struct curves {
	struct policy_disk disk;
	bool hinted;
	size_t count;
	uint64_t blocks[CURVES_MAX_SIZES]; /* ascending */
	double ratios[CURVES_MAX_SIZES][CURVES];
	/* Not for CURVE_OPTIMUM, which counts only hits. */
	double disk_seconds[CURVES_MAX_SIZES][CURVES];
	uint64_t ssd_bytes[CURVES_MAX_SIZES][CURVES];
	double uncached_seconds;
};

static inline bool curves_has(const struct curves *curves, enum curve curve)
{
	return curve != CURVE_UNHINTED || curves->hinted;
}

const char *curve_name(enum curve curve);
/* False if there are too many. */
bool curves_add_size(struct curves *curves, uint64_t blocks);
/* Without sizes, takes powers of two up to one that holds everything. */
int curves_measure(struct curves *curves, const struct accesses *accesses,
		   const struct policy_settings *settings, struct error *error);
/* The index of the smallest size at which `adaptive` is within two points of its best. */
size_t curves_knee(const struct curves *curves);
