/* What the policies share, and the table of rules in which they differ. */
#pragma once

#include "backing/policy/around.h"
#include "backing/policy/history.h"
#include "backing/policy/lists.h"
#include "backing/policy/policy.h"
#include "backing/policy/queues.h"
#include "backing/policy/reuse.h"
#include "backing/policy/shares.h"

struct policy {
	const struct policy_rules *rules;
	struct policy_owner owner;
	struct queues queues;
	struct lists lists;
	uint32_t next_to_list; /* of the blocks that `adaptive` left in no order */
	struct shares shares;
	uint32_t capacity;

	uint8_t priorities[CLASS_COUNT]; /* none is unset */
	uint8_t restored_queues[CLASS_COUNT];
	uint8_t threshold;
	enum cache_scans cache_scans;
	uint32_t buffered_classes, buffer_limit;
	uint32_t buffer_blocks;	  /* blocks of the buffered classes, clean or dirty */
	uint32_t dirty_in_buffer; /* dirty blocks in the queues of the write buffer */

	/* `adaptive` only. */
	struct history history;
	struct reuse reuse;
	uint64_t tick_fraction;
	uint64_t last_use[GROUPS]; /* the tick of each group's last request */
	/* Blocks that the host wrote as `sequential`, less those that it has scanned since. */
	uint32_t streamed[POLICY_VOLUMES];
	struct around around;
	struct policy_access last_probe; /* the request that extents_observe() saw last */
	int extent_level;		 /* at which it placed its extents, or -1 */
	enum policy_thrift thrift;
	struct search {
		uint32_t hand, searches_left;
		float price;
		uint64_t priced_at, draws;
	} search;

	/* See worth.h. */
	struct policy_disk disks[POLICY_VOLUMES];
	bool several_disks;
	int first_disk;	     /* the volume whose costs came first, or -1 */
	float usual_seek_ns; /* these two are moving averages over the accesses, scans aside */
	float usual_saving;
};

/* Where a hit leaves a block. */
struct placement {
	bool moves;
	unsigned int queue;
	uint8_t io_class;
};

struct candidate {
	uint32_t slot;
	float worth;
};

struct policy_rules {
	bool (*admits)(const struct policy *policy, const struct policy_access *access);
	/* The oldest blocks of the lists leave in order of this. NULL if it needs no lists. */
	float (*worth)(const struct policy *policy, uint32_t slot);
	uint32_t (*victim)(struct policy *policy, const struct policy_access *access);
	/* Returns the queue of a block that enters. */
	unsigned int (*insert)(struct policy *policy, const struct policy_access *access);
	/* The same for one that the cache had when it was opened. Only its class is known. */
	unsigned int (*restore)(struct policy *policy, const struct policy_access *access);
	struct placement (*hit)(struct policy *policy, uint32_t slot, struct policy_block block,
				const struct policy_access *access);
	/* These three may be NULL. */
	uint16_t (*read_around)(const struct policy *policy, const struct policy_access *access);
	void (*bypassed)(struct policy *policy, const struct policy_access *access);
	void (*removed)(struct policy *policy, uint32_t slot, struct policy_block block,
			enum policy_departure reason);
};

extern const struct policy_rules policy_lru_rules, policy_paper_rules, policy_adaptive_rules;

/* The least worth of the lists' oldest blocks; POLICY_NO_SLOT in an empty cache. */
struct candidate policy_cheapest(struct policy *policy);

static inline unsigned int policy_priority(const struct policy *policy, uint8_t io_class)
{
	return policy->priorities[io_class % CLASS_COUNT];
}

/* Uses that are fewer ticks apart count as one burst, which says little about later. */
#define BURST_TICKS 4

/* Level 1 is for blocks that have had just one burst. -1 stands for a block that is unknown. */
static inline unsigned int next_level(int level, bool in_burst)
{
	if (level < 0)
		return 0;
	if (in_burst)
		return level ? level : 1;
	return level < 2 ? 2 : level + (level + 1 < LEVELS);
}

/* The paper's "non-caching and non-eviction". */
static inline bool policy_is_scan(const struct policy *policy, uint8_t io_class)
{
	return policy_priority(policy, io_class) >= policy->threshold &&
	       policy_priority(policy, io_class) != PRIORITY_EVICT;
}

static inline struct policy_block policy_describe(const struct policy *policy, uint32_t slot)
{
	return policy->owner.describe(policy->owner.context, slot);
}
