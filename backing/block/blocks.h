/*
 * Every change to a cached block goes through here, which keeps the map, the journal, the policy
 * and the gauges in step. Unless it says otherwise, a change needs blocks_can_change() first.
 */
#pragma once

#include "backing/engine.h"

struct block_version {
	enum block_state state;
	uint8_t lost;
	const void *data;
};

/* NO_SLOT unless the cache has the block. An unverified one is found too, but is not to be read. */
uint32_t blocks_find(const struct volume *volume, uint64_t block);
struct policy_block blocks_describe(void *cache, uint32_t slot);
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
