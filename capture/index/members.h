/* A set of the chunks in a segment or of the segments in a slab, and sums over such members. */
#pragma once

#include "capture/index/format.h"

struct member_set {
	uint64_t words[MAX_MEMBERS / 64];
};

static inline struct member_set members_first(unsigned int count)
{
	struct member_set set = { { UINT64_MAX, UINT64_MAX } };

	if (count < 64)
		set.words[0] = (1ULL << count) - 1;
	if (count < MAX_MEMBERS)
		set.words[1] = count > 64 ? (1ULL << (count - 64)) - 1 : 0;
	return set;
}

static inline bool members_has(struct member_set set, unsigned int member)
{
	return set.words[member / 64] >> (member % 64) & 1;
}

static inline void members_add(struct member_set *set, unsigned int member)
{
	set->words[member / 64] |= 1ULL << (member % 64);
}

static inline void members_remove(struct member_set *set, unsigned int member)
{
	set->words[member / 64] &= ~(1ULL << (member % 64));
}

static inline struct member_set members_or(struct member_set a, struct member_set b)
{
	return (struct member_set){ { a.words[0] | b.words[0], a.words[1] | b.words[1] } };
}

static inline struct member_set members_and(struct member_set a, struct member_set b)
{
	return (struct member_set){ { a.words[0] & b.words[0], a.words[1] & b.words[1] } };
}

static inline struct member_set members_without(struct member_set a, struct member_set b)
{
	return (struct member_set){ { a.words[0] & ~b.words[0], a.words[1] & ~b.words[1] } };
}

static inline bool members_any(struct member_set set)
{
	return set.words[0] | set.words[1];
}

static inline unsigned int members_count(struct member_set set)
{
	return __builtin_popcountll(set.words[0]) + __builtin_popcountll(set.words[1]);
}

static inline struct member_set members_only(unsigned int member)
{
	struct member_set set = { 0 };

	members_add(&set, member);
	return set;
}

/* This and the next need a set that is not empty. */
static inline unsigned int members_lowest(struct member_set set)
{
	return set.words[0] ? __builtin_ctzll(set.words[0]) : 64 + __builtin_ctzll(set.words[1]);
}

static inline unsigned int members_highest(struct member_set set)
{
	return set.words[1] ? 127 - __builtin_clzll(set.words[1])
			    : 63 - __builtin_clzll(set.words[0]);
}

/* Removes the lowest member and returns it. */
static inline unsigned int members_take(struct member_set *set)
{
	unsigned int member = members_lowest(*set);

	members_remove(set, member);
	return member;
}

#define TOTALS_EMPTY ((struct totals){ .min_time = INT64_MAX, .max_time = INT64_MIN })

static inline void totals_add(struct totals *sum, const struct totals *part)
{
	if (part->min_time < sum->min_time)
		sum->min_time = part->min_time;
	if (part->max_time > sum->max_time)
		sum->max_time = part->max_time;
	sum->packets += part->packets;
	sum->bytes += part->bytes;
}
