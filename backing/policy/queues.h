/*
 * What every policy knows of a cached block, in two bytes a slot: its queue, and when it was last
 * used. A queue is a kind of block, and has no order; lists.h adds one for the policies that need
 * it.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/policy/settings.h"

/* A queue is a group and a level. The first groups are the priorities, the write buffer's too. */
enum {
	GROUP_TEMP = 1,
	GROUP_SCAN = PRIORITY_EVICT - 1,
	GROUP_UNCLASSED = PRIORITY_EVICT + 1, /* all of `lru` */
	GROUP_GUESSED,			      /* reads that came without a class */
	GROUP_GUESSED_SCAN,
	GROUP_LONG,   /* reads so long that each block saves little of a seek */
	GROUP_EXTENT, /* kept, and judged, with all the blocks around it */
	GROUPS,
};

/* How often a block has been used. Only `adaptive` goes above level 0. */
#define LEVELS 5
#define QUEUES (GROUPS * LEVELS)
#define NODE_STAMP_BITS 9
#define STAMP_MASK ((1U << NODE_STAMP_BITS) - 1)

_Static_assert(QUEUES < 1 << (16 - NODE_STAMP_BITS), "a node has room for its queue");

struct queue_node {
	uint16_t stamp : NODE_STAMP_BITS;	     /* the low bits of the tick of the last use */
	uint16_t queue_after : 16 - NODE_STAMP_BITS; /* the queue plus one; 0 in an empty slot */
};

struct queues {
	struct queue_node *nodes;
	uint32_t slots;
	uint32_t reach; /* slots from here on have never held a block */
	uint32_t held, in_group[GROUPS];
	uint64_t now;		  /* in ticks, which the policy defines */
	uint32_t next_to_refresh; /* see queues_refresh() */
};

static inline unsigned int queue_of(unsigned int group, unsigned int level)
{
	return group * LEVELS + level;
}

static inline bool queues_hold(const struct queues *queues, uint32_t slot)
{
	return queues->nodes[slot].queue_after;
}

static inline unsigned int queues_queue(const struct queues *queues, uint32_t slot)
{
	return queues->nodes[slot].queue_after - 1U;
}

/* Ticks since a block's last use. It stops growing at some hundreds. */
static inline unsigned int queues_age(const struct queues *queues, uint32_t slot)
{
	return (queues->now - queues->nodes[slot].stamp) % (1U << NODE_STAMP_BITS);
}

static inline void queues_add(struct queues *queues, unsigned int queue, uint32_t slot)
{
	queues->nodes[slot] = (struct queue_node){ queues->now & STAMP_MASK, queue + 1 };
	if (slot >= queues->reach)
		queues->reach = slot + 1;
	queues->in_group[queue / LEVELS]++;
	queues->held++;
}

bool queues_init(struct queues *queues, uint32_t slots);
void queues_release(struct queues *queues);
void queues_remove(struct queues *queues, uint32_t slot);
void queues_move(struct queues *queues, uint32_t from, uint32_t to);
/* Keeps the next slot's stamp from wrapping. Every slot needs a turn in each REFRESH_TICKS. */
void queues_refresh(struct queues *queues);

#define REFRESH_TICKS 96
