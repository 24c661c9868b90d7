/* The default policy: keeps the blocks that promise the most hits for the time they hold a slot. */
#include "backing/policy/search.h"
#include "backing/policy/worth.h"

/* Misses drive the clock. Hits and scans displace little, and move it this many times less. */
#define MISS_WEIGHT 8
/* Uses that are fewer ticks apart count as one burst, which says little about later. */
#define BURST_TICKS 4
/* A newcomer is turned away only if its victim is worth this many times more. */
#define NEWCOMER_BONUS 1.2F

/* Reading a block from the disk, in seeks. */
#define TRANSFER_COST 0.01F
#define SEEK_AVERAGE_BLOCKS 1024
/*
 * A scan displaces only blocks worth far less, or each pass of a loop would rewrite the SSD. What a
 * host calls a scan has the greater hurdle: its evidence pools tables, and it is surely cheap to
 * read.
 */
#define SCAN_HURDLE 0.01F
#define HINTED_SCAN_MARGIN 12
#define GUESSED_SCAN_MARGIN 2
/* How long after its last hinted random request a host still counts as probing. */
#define PROBING_TICKS 16
/* Passes are counted in the history, for this many blocks at a time. */
#define EXTENT_BLOCKS 64

static uint64_t hash_of(struct policy_block block)
{
	uint64_t hash = (block.number ^ (uint64_t)block.volume << 56) + 1;

	hash = (hash ^ hash >> 32) * UINT64_C(0x9e3779b97f4a7c15);
	hash = (hash ^ hash >> 29) * UINT64_C(0xbf58476d1ce4e5b9);
	return hash ^ hash >> 32;
}

static uint64_t extent_hash_of(struct policy_block block)
{
	block.number = block.number / EXTENT_BLOCKS | UINT64_C(1) << 55;
	return hash_of(block);
}

/* Level 1 is for blocks that have had just one burst. -1 stands for a block that is unknown. */
static unsigned int next_level(int level, bool in_burst)
{
	if (level < 0)
		return 0;
	if (in_burst)
		return level ? level : 1;
	return level < 2 ? 2 : level + (level + 1 < LEVELS);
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
	unsigned int group = worth_group(policy, access->block.io_class, access->guessed);

	if (queue_holds_scans(queue_of(group, 0)))
		return queue_of(group, scan_level(policy, access));
	if (group == GROUP_TEMP)
		return queue_of(group, access->write ? 0 : level < 2 ? 1 : 2);
	return queue_of(group, level);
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

/* Of the classes that are not cached, only `sequential` may earn a place. */
static bool may_earn_place(const struct policy *policy, const struct policy_access *access)
{
	/* With a lower threshold, better classes than this are shut out. */
	return access->block.io_class == CLASS_SEQUENTIAL && policy->threshold == GROUP_SCAN &&
	       policy_is_scan(policy, CLASS_SEQUENTIAL) && policy->cache_scans != CACHE_SCANS_OFF &&
	       (access->guessed || !access->write);
}

/*
 * What a hit saves a scan, where a probe's saves one seek. Without hints, the other requests may be
 * as long as the scan's, and it is measured against those.
 */
static float scan_hit_value(const struct policy *policy, bool guessed)
{
	float value = TRANSFER_COST + policy->seeks[true];

	if (guessed)
		value /= TRANSFER_COST + policy->seeks[false];
	return value < 1 ? value : 1;
}

static void count_seek(struct policy *policy, uint64_t number, bool scan)
{
	/* A moving average. The small term keeps it away from slow, denormal numbers. */
	policy->seeks[scan] += ((float)(number != policy->next_block) - policy->seeks[scan]) /
				       SEEK_AVERAGE_BLOCKS +
			       1e-9F;
	policy->next_block = number + 1;
}

static void observe_scan(struct policy *policy, const struct policy_access *access,
			 unsigned int queue)
{
	uint64_t hash = hash_of(access->block), extent = extent_hash_of(access->block);

	if (access->write)
		reuse_forget(&policy->reuse, hash);
	if (!may_earn_place(policy, access))
		return;

	int last = reuse_queue(&policy->reuse, hash);
	/* Otherwise a query's second pass would be the evidence for caching every first one. */
	bool counts = last >= 0 && (last / LEVELS != GROUP_SCAN || last % LEVELS >= SCAN_REPEATED);

	if (counts)
		reuse_credit(&policy->reuse, hash, scan_hit_value(policy, access->guessed),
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
	count_seek(policy, access->block.number, queue_holds_scans(queue));
	if (queue_holds_scans(queue)) {

		observe_scan(policy, access, queue);
	} else if (queue / LEVELS == PRIORITY_EVICT) {
		reuse_forget(&policy->reuse, hash);
	} else {
		int last = reuse_queue(&policy->reuse, hash);

		/* A write is taken in whether or not a scan left the block in the cache. */
		if (last >= 0 && !(access->write && queue_holds_scans(last)))
			reuse_credit(&policy->reuse, hash, 1, policy->queues.now);
		reuse_follow(&policy->reuse, hash, queue, false, policy->queues.now);
		pass_time(policy, weight);
	}
}

static float scan_worth(const struct policy *policy, const struct policy_access *access)
{
	return worth_of_newcomer(policy, queue_for(policy, access, 0));
}

static bool adaptive_admits(const struct policy *policy, const struct policy_access *access)
{
	if (shares_shut_out(&policy->shares, access->block))
		return false;
	if (policy_priority(policy, access->block.io_class) < policy->threshold)
		return true;
	return may_earn_place(policy, access) &&
	       ((policy->cache_scans == CACHE_SCANS_EAGER && !access->write) ||
		scan_worth(policy, access) > LEAST_SCAN_YIELD);
}

static bool displaces(const struct policy *policy, const struct policy_access *access,
		      float victim_worth)
{
	float margin = access->guessed ? GUESSED_SCAN_MARGIN : HINTED_SCAN_MARGIN;

	if (policy_is_scan(policy, access->block.io_class))
		return victim_worth < 0 ||
		       scan_worth(policy, access) > victim_worth * margin + SCAN_HURDLE;
	/* A write that is turned away waits for the disk. */
	if (access->write || shares_below_reserve(&policy->shares, access->block))
		return true;

	unsigned int level =
		next_level(history_find(&policy->history, hash_of(access->block)), false);

	return worth_of_newcomer(policy, queue_for(policy, access, level)) * NEWCOMER_BONUS >=
	       victim_worth;
}

static uint32_t adaptive_victim(struct policy *policy, const struct policy_access *access)
{
	struct candidate victim = policy->shares.limited ? search_victim(policy, access->block)
							 : policy_cheapest(policy);

	return displaces(policy, access, victim.worth) ? victim.slot : POLICY_NO_SLOT;
}

static unsigned int adaptive_insert(struct policy *policy, const struct policy_access *access)
{
	if (access->restored)
		return queue_for(policy, access, 0);

	int remembered = policy_is_scan(policy, access->block.io_class)
				 ? -1
				 : history_take(&policy->history, hash_of(access->block));
	unsigned int queue = queue_for(policy, access, next_level(remembered, false));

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
	bool scanned_in = policy_is_scan(policy, block.io_class);
	unsigned int level = next_level(scanned_in ? -1 : policy->queues.nodes[slot].rung - 1,
					queues_age(&policy->queues, slot) < BURST_TICKS);
	struct placement placement = {
		.moves = scanned_in || !policy_is_scan(policy, access->block.io_class),
		.queue = queue_for(policy, access, level),
		.io_class = share->blocks < share->cap ? access->block.io_class : block.io_class,
	};

	observe(policy, access, placement.queue, 1);
	return placement;
}

static void adaptive_removed(struct policy *policy, uint32_t slot, struct policy_block block,
			     enum policy_departure reason)
{
	if (reason == POLICY_DISCARDED)
		reuse_forget(&policy->reuse, hash_of(block));
	else
		remember(policy, block, policy->queues.nodes[slot].rung - 1);
}

const struct policy_rules policy_adaptive_rules = {
	.admits = adaptive_admits,
	.worth = worth_in_queue,
	.victim = adaptive_victim,
	.insert = adaptive_insert,
	.hit = adaptive_hit,
	.bypassed = adaptive_bypassed,
	.removed = adaptive_removed,
};
