/* Section 5.1 of hStorage-DB: a group for each priority, and LRU within each group. */
#include "backing/policy/internal.h"

/* The priority at which a queue's blocks can be displaced. A greater number goes first. */
static float standing(const struct policy *policy, unsigned int queue)
{
	unsigned int group = queue / LEVELS;

	/* The write buffer wins space only up to its share; beyond that its oldest blocks go. */
	if (group == PRIORITY_BUFFER && policy->buffer_blocks > policy->buffer_limit)
		return PRIORITY_EVICT - 0.5F;
	/* Another policy placed these, and they have not been used since. */
	if (group > PRIORITY_EVICT)
		return PRIORITY_EVICT - 0.25F;
	return (float)group;
}

static bool paper_admits(const struct policy *policy, const struct policy_access *access)
{
	return policy_priority(policy, access->block.io_class) < policy->threshold;
}

static float paper_worth(const struct policy *policy, uint32_t slot)
{
	return -standing(policy, queues_queue(&policy->queues, slot));
}

/* Selective allocation: a block displaces only one of the same or a lower priority. */
static uint32_t paper_victim(struct policy *policy, const struct policy_access *access)
{
	struct candidate victim = policy_cheapest(policy);

	return -victim.worth >= (float)policy_priority(policy, access->block.io_class)
		       ? victim.slot
		       : POLICY_NO_SLOT;
}

static unsigned int paper_insert(struct policy *policy, const struct policy_access *access)
{
	return queue_of(policy_priority(policy, access->block.io_class), 0);
}

static struct placement paper_hit(struct policy *policy, uint32_t slot, struct policy_block block,
				  const struct policy_access *access)
{
	(void)slot;
	(void)block;
	return (struct placement){ !policy_is_scan(policy, access->block.io_class),
				   paper_insert(policy, access), access->block.io_class };
}

const struct policy_rules policy_paper_rules = {
	.admits = paper_admits,
	.worth = paper_worth,
	.victim = paper_victim,
	.insert = paper_insert,
	.restore = paper_insert,
	.hit = paper_hit,
};
