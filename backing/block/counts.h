/* What block/ keeps about the blocks besides their entries. Other folders only read it. */
#pragma once

#include "backing/metadata/map.h"
#include "backing/stats.h"

#define GROUP_SLOTS 64
#define WATCHED_SLOTS 256

/* Every live block is in one of these: with the policy, on its way out, or stuck. */
struct cache_blocks {
	uint64_t placed, leaving, parked;
	uint64_t placed_dirty[CACHE_CLASSES];
};

struct volume_blocks {
	uint64_t cached, dirty, leaving, lost, unverified;
	uint64_t cleaned; /* since opening */
	bool parked;	  /* its victims cannot be cleaned now, so they take up capacity */
	/* A bit for each group of slots that may hold such a block of this volume. */
	uint64_t *dirty_groups, *leaving_groups;
	uint32_t groups;
};

/* Which slots from `first` on still hold the block that they held at blocks_watch(). */
struct slot_watch {
	uint32_t first;
	bool unchanged[WATCHED_SLOTS];
};

/* The cache's: a bit for each slot, for as long as any is set. */
struct unverified_slots {
	uint64_t *bits;
	uint64_t count;
};

static inline bool slot_is_unverified(const struct unverified_slots *slots, uint32_t slot)
{
	return slots->bits && slots->bits[slot / 64] >> slot % 64 & 1;
}
