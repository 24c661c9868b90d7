/*
 * The cached blocks, in 60 queues ordered by last use, at ten bytes a slot. All policies use the
 * same queues, which is why one can take over from another at once.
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
	GROUPS,
};

/* How often a block has been used. Only `adaptive` goes above level 0. */
#define LEVELS 5
#define QUEUES (GROUPS * LEVELS)
#define STAMP_BITS 12

_Static_assert(QUEUES <= 64, "a bit for each queue");

struct queue_node {
	uint32_t older, newer;
	uint16_t stamp : STAMP_BITS; /* the low bits of the tick of the last use */
	uint16_t rung : 3;	     /* the level plus one; 0 in an empty slot */
	uint16_t buffered : 1;	     /* dirty, and in the write buffer */
} __attribute__((packed));

struct queues {
	struct queue_node *nodes; /* the slots, then for each queue a node that closes its ring */
	uint32_t slots;
	uint64_t occupied; /* a bit for each queue that holds a block */
	uint64_t now;	   /* in ticks, which the policy defines */
	uint64_t oldest_tick[QUEUES];
};

/* Walks one queue from its oldest block. */
struct queue_position {
	unsigned int queue;
	uint32_t slot; /* not below `slots` at the end */
	uint64_t tick;
};

static inline unsigned int queue_of(unsigned int group, unsigned int level)
{
	return group * LEVELS + level;
}

static inline struct queue_position queues_oldest(const struct queues *queues, unsigned int queue)
{
	return (struct queue_position){ queue, queues->nodes[queues->slots + queue].newer,
					queues->oldest_tick[queue] };
}

bool queues_init(struct queues *queues, uint32_t slots);
void queues_release(struct queues *queues);
void queues_push(struct queues *queues, unsigned int queue, uint32_t slot);
void queues_remove(struct queues *queues, uint32_t slot);
void queues_move(struct queues *queues, uint32_t from, uint32_t to);
/* Ticks since a block's last use. Without its queue to go by, this wraps with the stamp. */
unsigned int queues_age(const struct queues *queues, uint32_t slot);
