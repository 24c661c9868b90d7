/*
 * The slot table and its hash index by key: 17 bytes a slot. It only stores; blocks.c decides.
 *
 * A link in a hash chain is a slot plus one. The bits above that are a Bloom filter of the keys in
 * the rest of the chain, so a search for an absent key stops early. Each step that it is spared
 * would have missed the processor's caches.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/metadata/format.h"

#define NO_SLOT UINT32_MAX
#define MAP_MOST_PREFETCHED PAGE_MAX_DELTAS
#define ALL_SECTORS 0xff

enum block_state {
	BLOCK_FREE = DISK_FREE,
	BLOCK_CLEAN = DISK_CLEAN, /* the disk durably holds the same */
	BLOCK_DIRTY = DISK_DIRTY,
	BLOCK_TENTATIVE = DISK_TENTATIVE, /* the disk may lose its copy; dropped on opening */
	BLOCK_DAMAGED = DISK_DAMAGED,	  /* dirty, with lost sectors; never cleaned or evicted */
	BLOCK_LEAVING,			  /* dirty, and evicted once it is clean; stored as dirty */
	BLOCK_RETIRED, /* gone, but the SSD may say otherwise until its next flush */
};

/* How far a block has come on its way to being clean. Not stored. */
enum block_mark {
	MARK_NONE,
	MARK_QUEUED,
	MARK_WRITTEN_EVEN, /* waits for a disk flush, by that flush's parity */
	MARK_WRITTEN_ODD,
};

struct entry {
	uint64_t key : TAG_KEY_BITS;
	uint64_t io_class : 5;
	uint64_t state : 3;
	uint64_t lost : 8;
	uint64_t mark : 2;
	uint32_t checksum;
	uint32_t
		next; /* in a hash chain or the free list; plus one, so that zero pages are empty */
};

struct map {
	struct entry *entries;
	uint32_t *buckets;
	uint32_t slots, bucket_count;
	uint32_t slot_bits; /* of a link */
	uint32_t touched;   /* slots from here on have never been used */
};

static inline uint64_t key_make(unsigned int volume, uint64_t block)
{
	return (uint64_t)volume << TAG_BLOCK_BITS | block;
}

static inline unsigned int key_volume(uint64_t key)
{
	return key >> TAG_BLOCK_BITS;
}

static inline uint64_t key_block(uint64_t key)
{
	return key & ((UINT64_C(1) << TAG_BLOCK_BITS) - 1);
}

static inline bool entry_is_live(const struct entry *entry)
{
	return entry->state != BLOCK_FREE && entry->state != BLOCK_RETIRED;
}

static inline bool entry_is_cleanable(const struct entry *entry)
{
	return entry->state == BLOCK_DIRTY || entry->state == BLOCK_LEAVING;
}

static inline bool entry_is_dirty(const struct entry *entry)
{
	return entry_is_cleanable(entry) || entry->state == BLOCK_DAMAGED;
}

static inline bool entry_is_in_policy(const struct entry *entry)
{
	return entry->state == BLOCK_CLEAN || entry->state == BLOCK_DIRTY ||
	       entry->state == BLOCK_TENTATIVE;
}

int map_init(struct map *map, uint32_t slots);
void map_destroy(struct map *map);
size_t map_memory(const struct map *map);

uint32_t map_find(const struct map *map, uint64_t key);
/* Fetches what looking up these keys will read. Side by side, their waits for memory overlap. */
void map_prefetch(const struct map *map, const uint64_t *keys, unsigned int count);
/* Indexes the slot under its entry's key, which must not be indexed yet. */
void map_link(struct map *map, uint32_t slot);
/* Does nothing if the slot is not indexed. */
void map_unlink(struct map *map, uint32_t slot);

/* For recovery, in which every live entry is indexed and no other. */
void map_clear(struct map *map, uint32_t slot);
/* With `may_move`, the key's earlier slot is looked for and cleared. */
void map_set(struct map *map, uint32_t slot, const struct entry *entry, bool may_move);
/* The same for the slots from `first` on, round the end of the table. */
void map_set_run(struct map *map, uint32_t first, const struct entry *entries, uint32_t count,
		 bool may_move);

/* Bound to the key, so that a write that landed in the wrong slot does not pass. */
uint64_t block_checksum(uint64_t seed, uint64_t key, const void *data);
