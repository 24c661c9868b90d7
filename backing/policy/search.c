#include "backing/policy/search.h"

#include <math.h>

#include "backing/policy/worth.h"

#define MOST_SLOTS 1024
#define MOST_CANDIDATES 16

static struct candidate consider(const struct policy *policy, uint32_t slot,
				 struct policy_block newcomer)
{
	struct candidate candidate = { POLICY_NO_SLOT, INFINITY };

	if (slot == POLICY_NO_SLOT || !policy->queues.nodes[slot].rung)
		return candidate;

	struct policy_block block = policy_describe(policy, slot);

	if (!shares_allow(&policy->shares, newcomer, block))
		return candidate;
	candidate = (struct candidate){ slot, worth_in_slot(policy, slot, block) };
	/* This keeps their order among themselves. */
	if (shares_over_cap(&policy->shares, block))
		candidate.worth = -1 / (2 + candidate.worth);
	return candidate;
}

static struct candidate sample(struct policy *policy, struct policy_block newcomer)
{
	struct candidate best = consider(policy, policy->sampled, newcomer);
	unsigned int found = 0;

	/* The last find competes again, so asking twice gives the same block or a cheaper one. */
	for (unsigned int i = 0;
	     i < MOST_SLOTS && i < policy->queues.slots && found < MOST_CANDIDATES; i++) {
		struct candidate candidate = consider(policy, policy->hand, newcomer);

		policy->hand = policy->hand + 1 < policy->queues.slots ? policy->hand + 1 : 0;
		found += candidate.slot != POLICY_NO_SLOT;
		if (candidate.worth < best.worth)
			best = candidate;
	}
	policy->sampled = best.slot;
	return best;
}

struct candidate search_victim(struct policy *policy, struct policy_block newcomer)
{
	struct candidate best = { POLICY_NO_SLOT, INFINITY };
	float least_forbidden = INFINITY;

	for (uint64_t left = policy->queues.occupied; left; left &= left - 1) {
		struct queue_position oldest =
			queues_oldest(&policy->queues, __builtin_ctzll(left));
		float worth = worth_in_queue(policy, oldest);

		if (!shares_allow(&policy->shares, newcomer, policy_describe(policy, oldest.slot)))
			least_forbidden = worth < least_forbidden ? worth : least_forbidden;
		else if (worth < best.worth)
			best = (struct candidate){ oldest.slot, worth };
	}
	if (least_forbidden >= best.worth && !policy->shares.overfull)
		return best;

	struct candidate hidden = sample(policy, newcomer);

	return hidden.worth < best.worth ? hidden : best;
}
