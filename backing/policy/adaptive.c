/* The default policy: keeps the blocks that save the most disk time for their stay. */
#include "backing/policy/extents.h"
#include "backing/policy/hash.h"
#include "backing/policy/search.h"
#include "backing/policy/worth.h"
#include "common/macros.h"

/* Misses drive the clock. Hits and scans displace little, and move it this many times less. */
#define MISS_WEIGHT 8
/* A newcomer is turned away only if its victim is worth this many times more. */
#define NEWCOMER_BONUS 1.2F

/*
 * A scan displaces only blocks worth far less, or each pass of a loop would rewrite the SSD. What a
 * host calls a scan has the greater hurdle: its evidence pools tables, and it is surely cheap to
 * read.
 */
#define SCAN_HURDLE 0.01F
#define HINTED_SCAN_MARGIN 12
#define GUESSED_SCAN_MARGIN 2
/* Scans may take free slots without evidence while they hold less than one in so many. */
#define TRIAL_SHARE 4
/* How long after its last hinted random request a host still counts as probing. */
#define PROBING_TICKS 16
/* Passes are counted in the history, for this many blocks at a time. */
#define EXTENT_BLOCKS 64

static uint64_t hash_of(struct policy_block block)
{
	return place_hash(block.volume, block.number, 0);
}

static uint64_t extent_hash_of(struct policy_block block)
{
	return place_hash(block.volume, block.number / EXTENT_BLOCKS, 15);
}

static bool host_is_probing(const struct policy *policy)
{
	for (unsigned int group = GROUP_TEMP + 1; group < GROUP_SCAN; group++)
		if (policy->last_use[group] + PROBING_TICKS > policy->queues.now)
			return true;
	return false;
}

/* A pass is counted at the extent's first block. The history's level is the passes before it. */
static enum scan_level scan_level(const struct policy *policy, const struct policy_access *access)
{
	if (access->write)
		return SCAN_WRITTEN;

	int earlier = history_find(&policy->history, extent_hash_of(access->block)) +
		      (access->block.number % EXTENT_BLOCKS == 0);

	if (earlier >= 2)
		return SCAN_REPEATED;
	/* A second pass saves too little by itself. It matters if the table is probed next. */
	return earlier == 1 && host_is_probing(policy) ? SCAN_SECOND : SCAN_FIRST;
}

/* `level` says how often the block has been used; scans and temporary data go by other things. */
static unsigned int queue_for(const struct policy *policy, const struct policy_access *access,
			      unsigned int level)
{
	unsigned int group = worth_group(policy, access);

	if (queue_holds_scans(queue_of(group, 0)))
		return queue_of(group, scan_level(policy, access));
	if (group == GROUP_TEMP)
		return queue_of(group, access->write ? 0 : level < 2 ? 1 : 2);
	return queue_of(group, level);
}

static void pass_time(struct policy *policy, unsigned int weight)
{
	uint64_t tick = (uint64_t)policy->capacity * MISS_WEIGHT;

	/* Each slot's turn must come within REFRESH_TICKS, spare slots included. */
	for (unsigned int i = 0; i <= weight / 4; i++)
		queues_refresh(&policy->queues);
	policy->tick_fraction += weight * TICKS_PER_TURNOVER;
	if (policy->tick_fraction < tick)
		return;
	/* A cache of a few blocks makes do with a tick for each access. */
	policy->tick_fraction %= tick;
	reuse_tick(&policy->reuse, policy->queues.now);
	policy->queues.now++;
}

/* Of the classes that are not cached, only `sequential` may earn a place. */
static bool may_earn_place(const struct policy *policy, const struct policy_access *access)
{
	/* With a lower threshold, better classes than this are shut out. */
	return access->block.io_class == CLASS_SEQUENTIAL && policy->threshold == GROUP_SCAN &&
	       policy_is_scan(policy, CLASS_SEQUENTIAL) && policy->cache_scans != CACHE_SCANS_OFF &&
	       (access->guessed || !access->write);
}

static void observe_scan(struct policy *policy, const struct policy_access *access,
			 unsigned int queue)
{
	uint64_t hash = hash_of(access->block), extent = extent_hash_of(access->block);
	uint32_t *streamed = &policy->streamed[access->block.volume];

	if (access->write)
		reuse_forget(&policy->reuse, hash);
	if (access->write && !access->guessed)
		*streamed += *streamed < policy->capacity;
	else
		*streamed -= *streamed > 0;
	if (!may_earn_place(policy, access))
		return;

	int last = reuse_queue(&policy->reuse, hash);
	/* Otherwise a query's second pass would be the evidence for caching every first one. */
	bool counts = last >= 0 && (last / LEVELS != GROUP_SCAN || last % LEVELS >= SCAN_REPEATED);

	if (counts)
		reuse_credit(&policy->reuse, hash, worth_of_hit(policy, access, true),
			     policy->queues.now);
	if (last < 0 || queue_holds_scans(last))
		reuse_follow(&policy->reuse, hash, queue, true, policy->queues.now);
	if (!access->write && access->block.number % EXTENT_BLOCKS == 0) {
		int earlier = history_take(&policy->history, extent) + 1;

		history_add(&policy->history, extent, earlier < 2 ? earlier : 2);
	}
	pass_time(policy, 1);
}

static void observe(struct policy *policy, const struct policy_access *access, unsigned int queue,
		    unsigned int weight)
{
	uint64_t hash = hash_of(access->block);

	policy->last_use[queue / LEVELS] = policy->queues.now;
	if (queue / LEVELS == GROUP_EXTENT) {
		/* The extent is followed in its place. */
		reuse_forget(&policy->reuse, hash);
		if (!access->around)
			worth_observe(policy, access);
		pass_time(policy, weight);
	} else if (queue_holds_scans(queue)) {
		observe_scan(policy, access, queue);
	} else if (queue / LEVELS == PRIORITY_EVICT) {
		reuse_forget(&policy->reuse, hash);
	} else {
		int last = reuse_queue(&policy->reuse, hash);

		/* A write is taken in whether or not a scan left the block in the cache. */
		if (last >= 0 && !(access->write && queue_holds_scans(last)))
			reuse_credit(&policy->reuse, hash, worth_of_hit(policy, access, false),
				     policy->queues.now);
		worth_observe(policy, access);
		reuse_follow(&policy->reuse, hash, queue, false, policy->queues.now);
		pass_time(policy, weight);
	}
}

static float scan_worth(const struct policy *policy, const struct policy_access *access)
{
	return worth_of_newcomer(policy, access->block.volume, queue_for(policy, access, 0));
}

/* Without evidence of reuse. A volume that is streamed more than it is scanned is an archive. */
static bool may_try_scan(const struct policy *policy, const struct policy_access *access)
{
	const uint32_t *in_group = policy->queues.in_group;

	if (policy->cache_scans == CACHE_SCANS_EAGER)
		return true;
	return !policy->streamed[access->block.volume] &&
	       in_group[GROUP_SCAN] + in_group[GROUP_GUESSED_SCAN] < policy->capacity / TRIAL_SHARE;
}

static bool adaptive_admits(const struct policy *policy, const struct policy_access *access)
{
	if (shares_shut_out(&policy->shares, access->block))
		return false;
	if (policy_priority(policy, access->block.io_class) < policy->threshold)
		return policy->thrift != THRIFT_PROVEN_ONLY || access->write ||
		       history_find(&policy->history, hash_of(access->block)) >= 0;
	if (policy->thrift != THRIFT_NONE || !may_earn_place(policy, access))
		return false;
	return (!access->write && may_try_scan(policy, access)) ||
	       scan_worth(policy, access) > LEAST_SCAN_YIELD * policy->usual_saving;
}

static bool displaces(const struct policy *policy, const struct policy_access *access,
		      float victim_worth)
{
	float margin = access->guessed ? GUESSED_SCAN_MARGIN : HINTED_SCAN_MARGIN;

	if (policy_is_scan(policy, access->block.io_class))
		return victim_worth < 0 ||
		       scan_worth(policy, access) >
			       victim_worth * margin + SCAN_HURDLE * policy->usual_saving;
	/* A write that is turned away waits for the disk. */
	if (access->write || access->extent_blocks ||
	    shares_below_reserve(&policy->shares, access->block))
		return true;

	unsigned int level =
		next_level(history_find(&policy->history, hash_of(access->block)), false);

	return worth_of_newcomer(policy, access->block.volume, queue_for(policy, access, level)) *
		       NEWCOMER_BONUS >=
	       victim_worth;
}

static uint32_t adaptive_victim(struct policy *policy, const struct policy_access *access)
{
	struct candidate victim = search_victim(policy, access->block);

	return displaces(policy, access, victim.worth) ? victim.slot : POLICY_NO_SLOT;
}

static unsigned int adaptive_restore(struct policy *policy, const struct policy_access *access)
{
	return queue_for(policy, access, 0);
}

static unsigned int adaptive_insert(struct policy *policy, const struct policy_access *access)
{
	int extent_level = extents_observe(policy, access, POLICY_NO_SLOT);
	int remembered = extent_level >= 0 || policy_is_scan(policy, access->block.io_class)
				 ? -1
				 : history_take(&policy->history, hash_of(access->block));
	unsigned int queue = extent_level >= 0
				     ? queue_of(GROUP_EXTENT, extent_level)
				     : queue_for(policy, access, next_level(remembered, false));

	observe(policy, access, queue, MISS_WEIGHT);
	return queue;
}

static void remember(struct policy *policy, struct policy_block block, unsigned int level)
{
	if (policy_priority(policy, block.io_class) < policy->threshold)
		history_add(&policy->history, hash_of(block), level);
}

/* To the model it is as if the block had come and gone at once. */
static void adaptive_bypassed(struct policy *policy, const struct policy_access *access)
{
	remember(policy, access->block, adaptive_insert(policy, access) % LEVELS);
}

static struct placement adaptive_hit(struct policy *policy, uint32_t slot,
				     struct policy_block block, const struct policy_access *access)
{
	const struct share *share = &policy->shares.classes[access->block.io_class % CLASS_COUNT];
	int extent_level = extents_observe(policy, access, slot);
	unsigned int queue = queues_queue(&policy->queues, slot);
	bool fresh = queue_holds_scans(queue) || queue / LEVELS == GROUP_EXTENT;
	unsigned int level = next_level(fresh ? -1 : (int)(queue % LEVELS),
					queues_age(&policy->queues, slot) < BURST_TICKS);
	struct placement placement = {
		.moves =
			queue_holds_scans(queue) || !policy_is_scan(policy, access->block.io_class),
		.queue = queue_for(policy, access, level),
		.io_class = share->blocks < share->cap ? access->block.io_class : block.io_class,
	};

	/* extents_observe() has moved it with the others, if that was due. */
	if (extent_level >= 0 && queue / LEVELS == GROUP_EXTENT) {
		placement.queue = queue;
		placement.moves = placement.io_class != block.io_class;
	}
	observe(policy, access, placement.queue, 1);
	return placement;
}

static void adaptive_removed(struct policy *policy, uint32_t slot, struct policy_block block,
			     enum policy_departure reason)
{
	unsigned int queue = queues_queue(&policy->queues, slot);

	if (reason == POLICY_DISCARDED)
		reuse_forget(&policy->reuse, hash_of(block));
	else if (queue / LEVELS != GROUP_EXTENT)
		remember(policy, block, queue % LEVELS);
}

const struct policy_rules policy_adaptive_rules = {
	.admits = adaptive_admits,
	.victim = adaptive_victim,
	.insert = adaptive_insert,
	.restore = adaptive_restore,
	.hit = adaptive_hit,
	.read_around = extents_to_fetch,
	.bypassed = adaptive_bypassed,
	.removed = adaptive_removed,
};
