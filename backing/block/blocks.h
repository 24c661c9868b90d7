/*
 * Every change to a cached block goes through here, which keeps the map, the journal, the policy
 * and the gauges in step. Unless it says otherwise, a change needs blocks_can_change() first.
 *
 * The states of a slot, and the function for each transition:
 *
 *     FREE
 *      | blocks_store
 *      +------------------+----------------------------+---------------------+
 *      v                  v                            v                     v
 *   TENTATIVE --(a)-->  CLEAN  <--------(a)--------- DIRTY ------(e)----> DAMAGED
 *      |      <--(b)--    |                          |   ^                 ^   |
 *      |                  |                      (c) v   | (d)             |   |
 *      |                  |                         LEAVING -----(e)-------+   |
 *      | blocks_drop      | blocks_drop              |   ^                     |
 *      v                  v                      (a) |   +-------(f)-----------+
 *     RETIRED <--------------------------------------+
 *      | slots_reclaim, once the journal is durable (invariant 2)
 *      v
 *     FREE
 *
 *     (a) blocks_mark_clean    (b) blocks_revoke           (c) blocks_evict_dirty
 *     (d) blocks_read_hit      (e) blocks_note_checksum    (f) blocks_accept
 *
 * Any live slot is also RETIRED by blocks_store when its block gets a newer version, and by
 * blocks_drop when its data is superseded or given up. A new version of a LEAVING or DAMAGED block
 * starts as LEAVING if the policy does not want it.
 *
 * Beside its state, a block on its way to being clean has a mark, which a rewrite takes away:
 *
 *     NONE --batch_choose--> QUEUED --disk_flush_add--> WRITTEN_EVEN or _ODD --(a)--> NONE
 */
#pragma once

#include "backing/core/core.h"

struct block_version {
	enum block_state state;
	uint8_t lost;
	const void *data;
};

/* NO_SLOT unless the cache has the block. An unverified one is found too, but is not to be read. */
uint32_t blocks_find(const struct volume *volume, uint64_t block);
/* The same, but quicker if it is in slot `guess`, which may be any number. */
uint32_t blocks_find_near(const struct volume *volume, uint64_t block, uint32_t guess);
struct policy_block blocks_describe(void *cache, uint32_t slot);
uint32_t blocks_find_for_policy(void *cache, uint8_t volume, uint64_t block);
/* Takes over what recovery left in the map. */
void blocks_restore(struct cache *cache);

/* When either says no, the I/O that will change that is under way. */
bool blocks_can_change(struct cache *cache);
bool blocks_can_store(struct cache *cache);

/*
 * Gives the block a new slot, in place of `old` if there is one. The caller writes the data there,
 * and then tells the journal about page `sequence`. Needs blocks_can_store().
 */
uint32_t blocks_store(struct volume *volume, const struct policy_access *access, uint32_t old,
		      const struct block_version *version, uint64_t *sequence);
void blocks_drop(struct cache *cache, uint32_t slot, enum policy_departure reason);
/* Drops a live block; false if that has to wait. Needs no check first. */
bool blocks_try_discard(struct cache *cache, uint32_t slot);
/* The disk durably holds the block. */
void blocks_mark_clean(struct cache *cache, uint32_t slot);
/* The disk is about to be written, so whatever it holds of the block no longer counts. */
void blocks_revoke(struct cache *cache, uint32_t slot);
/* Takes a damaged block as it is, and sends it to the disk. */
void blocks_accept(struct cache *cache, uint32_t slot);

/* These need no check first. */
void blocks_read_hit(struct cache *cache, uint32_t slot, const struct policy_access *access);
void blocks_evict_dirty(struct cache *cache, uint32_t slot);
/* Acts on whether a live slot matched its checksum. False if that has to wait. */
bool blocks_note_checksum(struct cache *cache, uint32_t slot, bool intact);
/* Counts the volume's victims as stuck, or as on their way out again. */
void blocks_park(struct volume *volume, bool parked);
/* Starts the cache's `watch` anew. Returns how many slots lie up to the last live one. */
uint32_t blocks_watch(struct cache *cache, uint32_t first, uint32_t count);

static inline void blocks_set_mark(struct entry *entry, enum block_mark mark)
{
	entry->mark = mark;
}

/* A search has found none of the volume's blocks of that kind in the group. */
static inline void blocks_clear_group(uint64_t *groups, uint32_t group)
{
	groups[group / 64] &= ~(UINT64_C(1) << group % 64);
}

/* A volume's share. It starts parked. False without memory; destroy it either way. */
bool blocks_init_volume(struct volume_blocks *blocks, uint32_t slots);
void blocks_destroy_volume(struct volume *volume);

/* Comes before unverified_add(). Subtracting, even 0, frees the bits if none is set. */
bool unverified_allocate(struct cache *cache);
void unverified_add(struct volume *volume, uint32_t slot);
void unverified_remove(struct cache *cache, uint32_t slot);
void unverified_subtract(struct volume *volume, uint64_t blocks);
