/* What the policies share, and the table of rules in which they differ. */
#pragma once

#include "backing/policy/history.h"
#include "backing/policy/policy.h"
#include "backing/policy/queues.h"
#include "backing/policy/reuse.h"
#include "backing/policy/shares.h"

struct policy {
	const struct policy_rules *rules;
	struct policy_owner owner;
	struct queues queues;
	struct shares shares;
	uint32_t capacity;

	uint8_t priorities[CLASS_COUNT]; /* none is unset */
	uint8_t threshold;
	enum cache_scans cache_scans;
	uint32_t buffered_classes, buffer_limit;
	uint32_t buffer_blocks;	  /* blocks of the buffered classes, clean or dirty */
	uint32_t dirty_in_buffer; /* nodes marked `buffered` */

	/* `adaptive` only. */
	struct history history;
	struct reuse reuse;
	uint64_t tick_fraction;
	uint64_t last_use[GROUPS]; /* the tick of each group's last request */
	uint64_t next_block;
	float seeks[2];	  /* lately, for each block: outside scans, and in them */
	uint32_t hand;	  /* where the next search through the slots begins */
	uint32_t sampled; /* what the last search found, until that block is touched */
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
	/* Blocks leave in order of this. */
	float (*worth)(const struct policy *policy, struct queue_position position);
	uint32_t (*victim)(struct policy *policy, const struct policy_access *access);
	/* Returns the queue of a block that enters. */
	unsigned int (*insert)(struct policy *policy, const struct policy_access *access);
	struct placement (*hit)(struct policy *policy, uint32_t slot, struct policy_block block,
				const struct policy_access *access);
	/* These two may be NULL. */
	void (*bypassed)(struct policy *policy, const struct policy_access *access);
	void (*removed)(struct policy *policy, uint32_t slot, struct policy_block block,
			enum policy_departure reason);
};

extern const struct policy_rules policy_lru_rules, policy_paper_rules, policy_adaptive_rules;

/* The least worth of the queues' oldest blocks; POLICY_NO_SLOT in an empty cache. */
struct candidate policy_cheapest(const struct policy *policy);

static inline unsigned int policy_priority(const struct policy *policy, uint8_t io_class)
{
	return policy->priorities[io_class % CLASS_COUNT];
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
