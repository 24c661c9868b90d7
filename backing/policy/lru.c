/* The baseline: caches everything, and evicts the block that was used longest ago. */
#include "backing/policy/internal.h"

#define LRU_QUEUE (GROUP_UNCLASSED * LEVELS)

static bool lru_admits(const struct policy *policy, const struct policy_access *access)
{
	(void)policy;
	(void)access;
	return true;
}

static float lru_worth(const struct policy *policy, uint32_t slot)
{
	/* Blocks that another policy placed have not been used since, so they go first. */
	return queues_queue(&policy->queues, slot) == LRU_QUEUE
		       ? 1
		       : -(float)queues_age(&policy->queues, slot);
}

static uint32_t lru_victim(struct policy *policy, const struct policy_access *access)
{
	(void)access;
	return policy_cheapest(policy).slot;
}

static unsigned int lru_insert(struct policy *policy, const struct policy_access *access)
{
	(void)policy;
	(void)access;
	return LRU_QUEUE;
}

static struct placement lru_hit(struct policy *policy, uint32_t slot, struct policy_block block,
				const struct policy_access *access)
{
	(void)slot;
	return (struct placement){ true, lru_insert(policy, access), block.io_class };
}

const struct policy_rules policy_lru_rules = {
	.admits = lru_admits,
	.worth = lru_worth,
	.victim = lru_victim,
	.insert = lru_insert,
	.restore = lru_insert,
	.hit = lru_hit,
};
