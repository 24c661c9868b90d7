#include "backing/policy/extents.h"

#include "backing/policy/hash.h"
#include "backing/policy/search.h"
#include "backing/policy/worth.h"
#include "common/macros.h"

/* Where extents do not all fit, one is fetched only in place of blocks that are worth far less. */
#define EXTENT_MARGIN 3
#define EXTENT_HURDLE 0.05F
#define EXTENT_HASH_KIND 14

/* A read that is neither part of a scan nor of temporary data, which is written first. */
static bool is_probe(const struct policy *policy, const struct policy_access *access)
{
	unsigned int priority = policy_priority(policy, access->block.io_class);

	return !access->write && access->request.count && priority > GROUP_TEMP &&
	       priority < policy->threshold;
}

uint16_t extents_to_fetch(const struct policy *policy, const struct policy_access *access)
{
	uint8_t volume = access->block.volume;
	const struct locality *locality = policy->around.volumes[volume];

	if (!locality || locality->verdict == AROUND_DOES_NOT_PAY || !is_probe(policy, access) ||
	    policy->thrift != THRIFT_NONE)
		return 0;
	if (locality->verdict == AROUND_PAYS_IF_KEPT &&
	    (locality->allowance <= 0 ||
	     worth_of_newcomer(policy, volume, queue_of(GROUP_EXTENT, 0)) <
		     search_price(policy) * EXTENT_MARGIN + EXTENT_HURDLE))
		return 0;
	return locality->extent_blocks;
}

static bool may_join_extent(unsigned int queue)
{
	unsigned int group = queue / LEVELS;

	return group > GROUP_TEMP && group != PRIORITY_EVICT;
}

/* Marks the extents' blocks as used now. Those that stood alone join them. */
static void use_blocks(struct policy *policy, uint8_t volume, struct policy_range range,
		       unsigned int level)
{
	struct queues *queues = &policy->queues;

	for (uint64_t number = range.first; number < range.first + range.count; number++) {
		uint32_t slot = policy->owner.find(policy->owner.context, volume, number);

		if (slot == POLICY_NO_SLOT || !queues_hold(queues, slot) ||
		    !may_join_extent(queues_queue(queues, slot)))
			continue;
		/*
		 * Or extents would get the credit for a hit that a stream has earned, and so keep
		 * proving themselves. What a host calls a scan seldom stays long enough to earn
		 * one.
		 */
		if (queues_queue(queues, slot) / LEVELS == GROUP_GUESSED_SCAN)
			around_note_cached(&policy->around, volume, number);
		queues_remove(queues, slot);
		lists_remove(&policy->lists, slot);
		queues_add(queues, queue_of(GROUP_EXTENT, level), slot);
	}
}

/* Cached or not, so that what a new extent is worth is always known. */
static void follow(struct policy *policy, const struct policy_access *access,
		   uint32_t extent_blocks, unsigned int level)
{
	/* The last, since a request that passes into an extent is often the first of several. */
	uint64_t last = access->request.first + access->request.count - 1;
	uint64_t hash =
		place_hash(access->block.volume, last - last % extent_blocks, EXTENT_HASH_KIND);

	reuse_credit(&policy->reuse, hash, 1 / (float)extent_blocks, policy->queues.now);
	reuse_follow(&policy->reuse, hash, queue_of(GROUP_EXTENT, level), false,
		     policy->queues.now);
}

/* Returns the level of the request's extents, or -1 if it has none in the cache. */
static int use_extents(struct policy *policy, const struct policy_access *access, uint32_t slot)
{
	uint8_t volume = access->block.volume;
	const struct locality *locality = policy->around.volumes[volume];

	if (!locality || !locality->extent_blocks)
		return -1;

	uint32_t extent_blocks =
		access->extent_blocks ? access->extent_blocks : locality->extent_blocks;
	struct policy_range range = policy_widen(access->request, extent_blocks);
	bool hit = slot != POLICY_NO_SLOT;
	bool gathers = access->extent_blocks || (hit && locality->verdict != AROUND_DOES_NOT_PAY);
	unsigned int queue = hit ? queues_queue(&policy->queues, slot) : 0;
	int level = -1;

	if (gathers && hit && queue / LEVELS == GROUP_EXTENT) {
		bool in_burst = queues_age(&policy->queues, slot) < BURST_TICKS;

		level = (int)next_level((int)(queue % LEVELS), in_burst);
		/* This bounds the work: a block moves at most twice in a burst. */
		if (!in_burst || level != (int)(queue % LEVELS))
			use_blocks(policy, volume, range, level);
	} else if (gathers && (!hit || may_join_extent(queue))) {
		level = 0;
		use_blocks(policy, volume, range, level);
	}
	if (locality->verdict != AROUND_DOES_NOT_PAY)
		follow(policy, access, extent_blocks, MAX(level, 0));
	return level;
}

/* The blocks of a request are told of in a row, each once. */
static bool starts_request(const struct policy_access *access, const struct policy_access *start)
{
	return access->request.first != start->request.first ||
	       access->request.count != start->request.count ||
	       access->block.volume != start->block.volume ||
	       access->block.number == start->block.number;
}

int extents_observe(struct policy *policy, const struct policy_access *access, uint32_t slot)
{
	bool hit = slot != POLICY_NO_SLOT;

	if (!is_probe(policy, access))
		return -1;
	if (starts_request(access, &policy->last_probe)) {
		struct around_read read = {
			.request = access->request,
			.volume = access->block.volume,
			.missed = !hit || access->extent_blocks,
			.widened = access->extent_blocks,
			.hits_anyway =
				hit && queue_holds_scans(queues_queue(&policy->queues, slot)),
			.transfer = worth_of_transfer(policy, access->block.volume),
		};

		policy->last_probe = *access;
		around_observe(&policy->around, &read);
		policy->extent_level = use_extents(policy, access, slot);
	}
	if (access->extent_blocks)
		return MAX(policy->extent_level, 0);
	return hit ? policy->extent_level : -1;
}
