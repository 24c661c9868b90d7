/*
 * What a block is worth to `adaptive`, in hits per turnover: the yield measured for its queue at
 * its age (reuse.h), plus a presumption from its priority and level that fades as it ages. So
 * classes decide until there is evidence, and no block stays on the strength of its class alone.
 */
#pragma once

#include "backing/policy/internal.h"

/* The yield that pays for writing a scan to free space. */
#define LEAST_SCAN_YIELD 0.002F

/* What the levels mean in the two groups of scans. */
enum scan_level {
	SCAN_FIRST,
	SCAN_SECOND,
	SCAN_REPEATED,
	SCAN_WRITTEN,
};

static inline bool queue_holds_scans(unsigned int queue)
{
	return queue / LEVELS == GROUP_SCAN || queue / LEVELS == GROUP_GUESSED_SCAN;
}

unsigned int worth_group(const struct policy *policy, uint8_t io_class, bool guessed);
float worth_of_newcomer(const struct policy *policy, unsigned int queue);
float worth_in_queue(const struct policy *policy, struct queue_position position);
/* For a block that was not reached through its queue, which is then inferred from its class. */
float worth_in_slot(const struct policy *policy, uint32_t slot, struct policy_block block);
