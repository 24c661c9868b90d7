/*
 * Learns how soon the blocks of each queue are used again. It follows a fixed-size sample of all
 * blocks, cached or not, and keeps a life table for each queue: reuses and time at risk, by age.
 * From that follows a block's yield: the most saving per unit of time that keeping it for some
 * while longer can be expected to bring. Old evidence fades.
 */
#pragma once

#include "backing/policy/queues.h"

#define STAMP_BITS 12
/* The unit of time is a turnover: as many misses as the cache has blocks. */
#define TICKS_PER_TURNOVER 64
/* Two age bands to each doubling, up to where stamps wrap. */
#define AGE_BANDS (2 * STAMP_BITS)

struct reuse_sample {
	uint16_t tag, stamp;
	uint8_t queue_after; /* the queue plus one, or 0 if unused */
} __attribute__((packed));

struct life_table {
	float reuses[AGE_BANDS], exposure[AGE_BANDS];
	float savings[AGE_BANDS]; /* what those reuses were worth */
	float yield[AGE_BANDS];
	bool observed; /* the queue has had a sample */
};

struct reuse {
	/* Scans have the last sets to themselves, so that a long one displaces no other sample. */
	struct reuse_sample *samples;
	uint32_t sets, scan_sets;
	uint32_t sampled_below; /* of 2^32 */
	struct life_table tables[QUEUES];
};

bool reuse_init(struct reuse *reuse, uint32_t capacity);
void reuse_release(struct reuse *reuse);
size_t reuse_memory(const struct reuse *reuse);

/* The queue in which the block is being followed, or -1. */
int reuse_queue(const struct reuse *reuse, uint64_t hash);
/* Counts a reuse, which saves `value`, for that queue at the block's present age. */
void reuse_credit(struct reuse *reuse, uint64_t hash, float value, uint64_t now);
/* If the block belongs to the sample, follows it afresh as a member of `queue`. */
void reuse_follow(struct reuse *reuse, uint64_t hash, unsigned int queue, bool scan, uint64_t now);
/* The block's content is gone, so its next use is no reuse. */
void reuse_forget(struct reuse *reuse, uint64_t hash);
/* Call at the end of each tick. The work is bounded whatever the size of the cache. */
void reuse_tick(struct reuse *reuse, uint64_t now);

static inline unsigned int reuse_band(uint64_t age)
{
	if (age >> STAMP_BITS)
		return AGE_BANDS - 1;
	if (age < 4)
		return (unsigned int)age;

	unsigned int octave = 63 - __builtin_clzll(age);

	return 2 * octave + (age >> (octave - 1) & 1);
}

/* In savings per turnover. */
static inline float reuse_yield(const struct reuse *reuse, unsigned int queue, uint64_t age)
{
	return reuse->tables[queue].yield[reuse_band(age)];
}
