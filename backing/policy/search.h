/*
 * Finds a victim under reservations and caps. Queues mix classes and volumes, so where the shares
 * forbid a queue's oldest block, a bounded number of slots is sampled instead.
 */
#pragma once

#include "backing/policy/internal.h"

/* A block from a share that is over its cap comes first, with a negative worth. */
struct candidate search_victim(struct policy *policy, struct policy_block newcomer);
