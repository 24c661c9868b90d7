#include "backing/policy/search.h"

#include <math.h>

#include "backing/policy/hash.h"
#include "backing/policy/worth.h"
#include "common/macros.h"

#define SAMPLED_SLOTS 256
/* The price is the worth of the block at this place in the sample, from the cheapest. */
#define PRICE_RANK 8
/* A price holds while no more than one block in so many leaves, within these bounds. */
#define PRICED_SHARE 1024
#define FEWEST_SEARCHES_PER_PRICE 32
#define MOST_SEARCHES_PER_PRICE 1024
/* Many blocks are worth exactly the price, and all worths drift a little after it is set. */
#define PRICE_SLACK (1.0F / 64)
#define MOST_SLOTS 1024
/* Caps and reservations can put every block below the price out of reach. */
#define MOST_CANDIDATES 128

static void set_price(struct policy *policy)
{
	struct search *search = &policy->search;
	float cheapest[PRICE_RANK];
	int count = 0;

	for (unsigned int i = 0; i < SAMPLED_SLOTS; i++) {
		uint32_t slot =
			(place_hash(0, search->draws++, 0) >> 32) * policy->queues.reach >> 32;

		if (!queues_hold(&policy->queues, slot))
			continue;

		float worth = worth_in_slot(policy, slot);

		if (count == PRICE_RANK && worth >= cheapest[count - 1])
			continue;

		int place = count < PRICE_RANK ? count++ : count - 1;

		for (; place && cheapest[place - 1] > worth; place--)
			cheapest[place] = cheapest[place - 1];
		cheapest[place] = worth;
	}
	search->price = count ? cheapest[count - 1] : 0;
	search->priced_at = policy->queues.now;
	search->searches_left = MIN(MAX(policy->capacity / PRICED_SHARE, FEWEST_SEARCHES_PER_PRICE),
				    MOST_SEARCHES_PER_PRICE);
}

/* INFINITY if the slot is empty, or its block is not to be replaced by this one. */
static float worth_to(const struct policy *policy, uint32_t slot, struct policy_block newcomer)
{
	if (!queues_hold(&policy->queues, slot))
		return INFINITY;
	if (!policy->shares.limited)
		return worth_in_slot(policy, slot);

	struct policy_block block = policy_describe(policy, slot);

	if (!shares_allow(&policy->shares, newcomer, block))
		return INFINITY;

	float worth = worth_in_slot(policy, slot);

	/* This keeps their order among themselves. */
	return shares_over_cap(&policy->shares, block) ? -1 / (2 + worth) : worth;
}

/* Blocks of class `evict` and those above a cap have a worth below 0, and go before all others. */
static bool has_unwanted(const struct policy *policy)
{
	uint32_t evictable = policy->queues.in_group[PRIORITY_EVICT];

	/* One search can be expected to meet one of so many. */
	return policy->shares.overfull || evictable >= MAX(policy->queues.reach / MOST_SLOTS, 1);
}

struct candidate search_victim(struct policy *policy, struct policy_block newcomer)
{
	struct search *search = &policy->search;
	struct candidate best = { POLICY_NO_SLOT, INFINITY };
	uint32_t reach = policy->queues.reach;

	if (!reach)
		return best;
	if (!search->searches_left || search->priced_at != policy->queues.now)
		set_price(policy);

	/* Only a search whose last find has gone does any work. */
	search->searches_left -= !queues_hold(&policy->queues, search->hand);

	bool thorough = has_unwanted(policy);
	float enough = thorough ? -1e-9F : search->price + fabsf(search->price) * PRICE_SLACK;
	unsigned int candidates = 0;

	for (unsigned int i = 0; i < MIN(MOST_SLOTS, reach); i++) {
		float worth = worth_to(policy, search->hand, newcomer);

		if (worth < best.worth)
			best = (struct candidate){ search->hand, worth };
		/* The hand stays on its find, so that asking again costs nothing. */
		if (worth <= enough)
			return best;
		search->hand = search->hand + 1 < reach ? search->hand + 1 : 0;
		candidates += worth < INFINITY;
		if (policy->shares.limited && !thorough && candidates == MOST_CANDIDATES)
			return best;
	}
	/* The price is too low, and each block that is turned away would search as long. */
	if (!thorough)
		search->searches_left = 0;
	return best;
}

float search_price(const struct policy *policy)
{
	return policy->queues.held < policy->capacity ? 0 : MAX(policy->search.price, 0);
}
