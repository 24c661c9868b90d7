/*
 * What a block is worth to `adaptive`: the disk time that it saves for the time that it holds a
 * slot, in seeks per turnover. That is the yield measured for its queue at its age (reuse.h), plus
 * a presumption from its priority and level that fades as it ages. So classes decide until there is
 * evidence, and no block stays on the strength of its class alone. Where disks differ, worth is
 * scaled by the time that a seek takes on the block's own.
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

unsigned int worth_group(const struct policy *policy, const struct policy_access *access);
/* What a hit spares the block's disk, in its seeks. */
float worth_of_hit(const struct policy *policy, const struct policy_access *access, bool scan);
/* A block's transfer, in the same unit. */
float worth_of_transfer(const struct policy *policy, uint8_t volume);
/* A seek of the volume's disk, over the usual one. */
float worth_of_seek(const struct policy *policy, uint8_t volume);
/* Keeps the averages that the presumptions are scaled by. */
void worth_observe(struct policy *policy, const struct policy_access *access);

float worth_of_newcomer(const struct policy *policy, uint8_t volume, unsigned int queue);
float worth_in_slot(const struct policy *policy, uint32_t slot);
