/*
 * Keeps the blocks that promise the most hits for the time that they will occupy a slot. A block's
 * worth is the yield measured for its queue at its age (reuse.h), plus a presumption from its
 * priority and level that fades as it ages. So classes decide until there is evidence, and no block
 * stays on the strength of its class alone.
 */
#include <math.h>

#include "backing/policy/internal.h"

#ifndef T
#define T(name, value) (value)
#endif

/* Misses drive the clock. Hits and bypassed scans displace nothing, and move it this much less. */
#define MISS_WEIGHT T(MISSW, 8)
/* Hits per turnover presumed of a new block of the middle priority. */
#define PRESUMED_YIELD T(PRIOR, 0.03F)
/* A scan is cached on evidence only above this yield, which pays for writing it to the SSD. */
#define LEAST_SCAN_YIELD T(SCANMIN, 0.03F)
/* A newcomer is turned away only if its victim is worth this many times more. */
#define NEWCOMER_BONUS T(BONUS, 1.2F)
/* Above any yield. */
#define BUFFER_WORTH 1e6F
/* Bounds on a search through the slots for a victim that the shares allow. */
#define SEARCH_SLOTS 1024
#define SEARCH_CANDIDATES 16

static uint64_t hash_of(struct policy_block block)
{
	uint64_t hash = (block.number ^ (uint64_t)block.volume << 56) + 1;

	hash = (hash ^ hash >> 32) * UINT64_C(0x9e3779b97f4a7c15);
	hash = (hash ^ hash >> 29) * UINT64_C(0xbf58476d1ce4e5b9);
	return hash ^ hash >> 32;
}

static unsigned int group_of(const struct policy *policy, uint8_t io_class, bool guessed)
{
	unsigned int priority = policy_priority(policy, io_class);

	if (policy_is_scan(policy, io_class))
		return guessed ? GROUP_GUESSED_SCAN : PRIORITY_EVICT - 1;
	return guessed && priority == PRIORITY_MIDDLE ? GROUP_GUESSED : priority;
}

static float presumption(const struct policy *policy, unsigned int queue, uint64_t age)
{
	const float by_group[GROUPS] = {
		[PRIORITY_BUFFER] = 1,
		[1] = T(TEMP, 32),
		[2] = 4,
		[3] = 2,
		[4] = 1,
		[5] = 0.5F,
		[6] = 0.25F,
		[7] = 0.125F,
		[GROUP_UNCLASSED] = 1,
		[GROUP_GUESSED] = 1,
	};
	const float by_level[LEVELS] = { 1, T(L1, 1.5F), T(L2, 3), T(L3, 5), T(L4, 8) };
	unsigned int group = queue / LEVELS;
	float fading = 1 + (float)age / TICKS_PER_TURNOVER;

	if (group == PRIORITY_EVICT - 1 && policy->threshold <= group)
		return 0;
	/* Temporary data is read once or twice soon after it is written, or never. */
	if (group == 1)
		return PRESUMED_YIELD * by_group[group] / (fading * fading) /
		       (queue % LEVELS ? 2 : 1);
	return PRESUMED_YIELD * by_group[group] * by_level[queue % LEVELS] / fading;
}

static float worth_at(const struct policy *policy, unsigned int queue, uint64_t age)
{
	if (queue / LEVELS == PRIORITY_EVICT)
		return -1;
	float idle =
		(float)(policy->queues.now - policy->last_use[queue / LEVELS]) / T(IDLE, 8.0F);

	return reuse_yield(&policy->reuse, queue, age) / (1 + idle * idle) +
	       presumption(policy, queue, age);
}

static float adaptive_worth(const struct policy *policy, struct queue_position position)
{
	float worth = worth_at(policy, position.queue, policy->queues.now - position.tick);

	/* Within its share, the write buffer's dirty blocks stay until they can be written in bulk.
	 */
	if (position.queue / LEVELS == PRIORITY_BUFFER &&
	    policy->dirty_in_buffer <= policy->buffer_limit &&
	    policy->queues.nodes[position.slot].buffered)
		return worth + BUFFER_WORTH;
	return worth;
}

/* Level 1 is for blocks that were used twice in a row, which says little about later. */
static unsigned int next_level(int level, unsigned int age)
{
	if (level < 0)
		return 0;
	if (age < T(CORR, 4))
		return level ? level : 1;
	return level < 2 ? 2 : level + (level + 1 < LEVELS);
}

static unsigned int entry_queue(const struct policy *policy, const struct policy_access *access,
				int remembered_level)
{
	bool scan = policy_is_scan(policy, access->block.io_class);

	return queue_of(group_of(policy, access->block.io_class, access->guessed),
			scan ? 0 : next_level(remembered_level, TICKS_PER_TURNOVER));
}

static void pass_time(struct policy *policy, unsigned int weight)
{
	uint64_t tick = (uint64_t)policy->capacity * MISS_WEIGHT;

	policy->tick_fraction += weight * TICKS_PER_TURNOVER;
	if (policy->tick_fraction < tick)
		return;
	/* A cache of a few blocks makes do with a tick for each access. */
	policy->tick_fraction %= tick;
	reuse_tick(&policy->reuse, policy->queues.now);
	policy->queues.now++;
}

static void observe(struct policy *policy, const struct policy_access *access, unsigned int queue,
		    unsigned int weight)
{
	bool scan = policy_is_scan(policy, access->block.io_class);

	/* A streamed write is never cached, and whatever was known of the old content is void. */
	if (queue / LEVELS == PRIORITY_EVICT || (scan && access->write)) {
		reuse_forget(&policy->reuse, hash_of(access->block));
		return;
	}
	reuse_observe(&policy->reuse, hash_of(access->block), queue, scan, policy->queues.now);
	policy->last_use[queue / LEVELS] = policy->queues.now;
	pass_time(policy, weight);
}

static bool scan_pays(const struct policy *policy, const struct policy_access *access)
{
	return worth_at(policy, entry_queue(policy, access, -1), 0) > LEAST_SCAN_YIELD;
}

static bool adaptive_admits(const struct policy *policy, const struct policy_access *access)
{
	if (shares_shut_out(&policy->shares, access->block))
		return false;
	if (policy_priority(policy, access->block.io_class) < policy->threshold)
		return true;
	/* With a lower threshold, better classes than this are shut out. */
	if (access->block.io_class != CLASS_SEQUENTIAL || !policy->cache_scans || access->write ||
	    policy->threshold != PRIORITY_EVICT - 1 || !policy_is_scan(policy, CLASS_SEQUENTIAL))
		return false;
	/* A host that names its scans reads tables, which may be probed next. Others may be
	 * copying. */
	return !access->guessed || scan_pays(policy, access);
}

static struct candidate appraise(const struct policy *policy, uint32_t slot,
				 struct policy_block block)
{
	struct queue_position position = {
		.queue = queue_of(group_of(policy, block.io_class, false),
				  policy->queues.nodes[slot].rung - 1),
		.slot = slot,
		.tick = policy->queues.now - queues_age(&policy->queues, slot),
	};

	if (!(policy->reuse.observed >> position.queue & 1))
		position.queue =
			queue_of(group_of(policy, block.io_class, true), position.queue % LEVELS);

	return (struct candidate){ slot, position.queue, adaptive_worth(policy, position) };
}

/* Queues mix the shares, so where those forbid a queue's oldest block, the slots are sampled. */
static struct candidate search(struct policy *policy, struct policy_block newcomer, bool overfull)
{
	struct candidate best = { .slot = POLICY_NO_SLOT, .worth = INFINITY };
	unsigned int found = 0;

	for (unsigned int i = 0; i <= SEARCH_SLOTS && found < SEARCH_CANDIDATES; i++) {
		uint32_t slot = i ? policy->hand++ : policy->sampled;

		if (policy->hand >= policy->queues.slots)
			policy->hand = 0;
		if (slot == POLICY_NO_SLOT || !policy->queues.nodes[slot].rung)
			continue;

		struct policy_block block = policy_describe(policy, slot);

		if (!shares_allow(&policy->shares, newcomer, block) ||
		    (overfull && !shares_over_cap(&policy->shares, block)))
			continue;

		struct candidate candidate = appraise(policy, slot, block);

		if (!i)
			return candidate;
		if (candidate.worth < best.worth)
			best = candidate;
		found++;
	}
	policy->sampled = best.slot;
	return best;
}

static struct candidate cheapest_allowed(struct policy *policy, struct policy_block newcomer)
{
	struct candidate best = { .slot = POLICY_NO_SLOT, .worth = INFINITY };
	float least_forbidden = INFINITY;

	for (uint64_t left = policy->queues.occupied; left; left &= left - 1) {
		struct queue_position oldest =
			queues_oldest(&policy->queues, __builtin_ctzll(left));
		float worth = adaptive_worth(policy, oldest);

		if (!shares_allow(&policy->shares, newcomer, policy_describe(policy, oldest.slot)))
			least_forbidden = worth < least_forbidden ? worth : least_forbidden;
		else if (worth < best.worth)
			best = (struct candidate){ oldest.slot, oldest.queue, worth };
	}
	if (least_forbidden < best.worth) {
		struct candidate hidden = search(policy, newcomer, false);

		if (hidden.worth < best.worth)
			return hidden;
	}
	return best;
}

static bool displaces(const struct policy *policy, const struct policy_access *access,
		      struct candidate victim)
{
	/* Scans replace scans only on evidence, or each would rewrite the SSD for nothing. */
	if (policy_is_scan(policy, access->block.io_class))
		return victim.worth < 0 || (scan_pays(policy, access) &&
					    worth_at(policy, entry_queue(policy, access, -1), 0) >
						    victim.worth * T(SCANMARGIN, 1.5F));
	/* A write that is turned away waits for the disk. */
	if (access->write || shares_below_reserve(&policy->shares, access->block))
		return true;

	int level = history_find(&policy->history, hash_of(access->block));

	return worth_at(policy, entry_queue(policy, access, level), 0) * NEWCOMER_BONUS >=
	       victim.worth;
}

static uint32_t adaptive_victim(struct policy *policy, const struct policy_access *access)
{
	if (policy->shares.overfull && search(policy, access->block, true).slot != POLICY_NO_SLOT)
		return policy->sampled;

	struct candidate victim = policy->shares.limited ? cheapest_allowed(policy, access->block)
							 : policy_cheapest(policy);

	return displaces(policy, access, victim) ? victim.slot : POLICY_NO_SLOT;
}

static unsigned int adaptive_insert(struct policy *policy, const struct policy_access *access)
{
	if (access->restored)
		return entry_queue(policy, access, -1);

	unsigned int queue =
		entry_queue(policy, access, history_take(&policy->history, hash_of(access->block)));

	observe(policy, access, queue,
		policy_is_scan(policy, access->block.io_class) ? 1 : MISS_WEIGHT);
	return queue;
}

static void adaptive_bypassed(struct policy *policy, const struct policy_access *access)
{
	if (policy_priority(policy, access->block.io_class) >= policy->threshold)
		observe(policy, access, entry_queue(policy, access, -1), 1);
	else
		history_add(&policy->history, hash_of(access->block),
			    adaptive_insert(policy, access) % LEVELS);
}

static struct placement adaptive_hit(struct policy *policy, uint32_t slot,
				     struct policy_block block, const struct policy_access *access)
{
	const struct share *share = &policy->shares.classes[access->block.io_class % CLASS_COUNT];
	struct placement placement = { true, entry_queue(policy, access, -1),
				       access->block.io_class };

	if (policy_is_scan(policy, access->block.io_class))
		placement.moves = policy_is_scan(policy, block.io_class);
	else if (placement.queue / LEVELS != PRIORITY_EVICT &&
		 !policy_is_scan(policy, block.io_class))
		placement.queue += next_level(policy->queues.nodes[slot].rung - 1,
					      queues_age(&policy->queues, slot));
	if (share->blocks >= share->cap)
		placement.io_class = block.io_class;
	observe(policy, access, placement.queue, 1);
	return placement;
}

static void adaptive_removed(struct policy *policy, uint32_t slot, struct policy_block block,
			     enum policy_departure reason)
{
	if (reason == POLICY_DISCARDED)
		reuse_forget(&policy->reuse, hash_of(block));
	else if (policy_priority(policy, block.io_class) < policy->threshold)
		history_add(&policy->history, hash_of(block), policy->queues.nodes[slot].rung - 1);
}

const struct policy_rules policy_adaptive_rules = {
	.admits = adaptive_admits,
	.worth = adaptive_worth,
	.victim = adaptive_victim,
	.insert = adaptive_insert,
	.hit = adaptive_hit,
	.bypassed = adaptive_bypassed,
	.removed = adaptive_removed,
};
