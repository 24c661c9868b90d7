/*
 * What every layer of the engine may call: the log, the wake-up, the failed flag and a volume's
 * state. It calls nothing above metadata/.
 *
 * A volume's states, and the function that asks volume_set_state() for each transition:
 *
 *              volume_open               attached (a check failed)
 *     ABSENT --------------> STARTING -----------------------------> REFUSED
 *                             |    |
 *               start_serving |    +------------------+ attached (stand_in.c)
 *                             v         forget        v
 *                           CACHED ---------------> UNCACHED
 *                             |    <---------------   ^
 *                  cache_fail |      start_caching    | failover_advance
 *                             v                       |
 *                           FROZEN -------------------+
 *
 * RELEASE leads back to ABSENT: from REFUSED in volume_close, and from CACHED, UNCACHED and FROZEN
 * in await_requests, some steps before the disk is closed.
 */
#pragma once

#include "backing/engine.h"

/* Something has changed that may let a waiter go on, so the poll runs another round. */
static inline void cache_wake(struct cache *cache)
{
	cache->again = true;
}

/* For poll.c, as a round begins. */
static inline void cache_clear_wake(struct cache *cache)
{
	cache->again = false;
}

static inline struct entry *cache_entry(const struct cache *cache, uint32_t slot)
{
	return &cache->map.entries[slot];
}

static inline struct volume *entry_volume(const struct cache *cache, const struct entry *entry)
{
	return cache->volumes[key_volume(entry->key)];
}

/* Half of the spare slots are for dirty victims; the rest keep writes moving between flushes. */
static inline uint32_t cache_leaving_limit(const struct cache *cache)
{
	return cache->superblock.geometry.spare_slots / 2;
}

static inline const char *volume_path(const struct volume *volume)
{
	return blob_text(&volume->record->fields[RECORD_PATH]);
}

/* Another server has the cache, or may take it unseen: see ownership/lease.h. It has failed too. */
static inline bool cache_is_fenced(const struct cache *cache)
{
	return cache->failed && (cache->lease.lost || cache->superblock.settings.shared);
}

/* The mirror has lost a member, so no data is to be left on the other alone. */
static inline bool cache_is_draining(const struct cache *cache)
{
	return mirror_is_degraded(&cache->mirror) && !cache->superblock.settings.degraded_writeback;
}

static inline bool cache_writes_through(const struct cache *cache)
{
	return cache->superblock.settings.write_through || cache_is_draining(cache);
}

/* Writes then go through, and leave no copy. */
static inline bool volume_admits_nothing(const struct volume *volume)
{
	return volume->detaching || volume->cache->reservation.lacking ||
	       volume->cache->wear.exhausted;
}

/* A bit for each sector of the block that lies within the volume. */
static inline uint8_t volume_sectors(const struct volume *volume, uint64_t block)
{
	uint64_t sectors = volume->size / CACHE_SECTOR_SIZE - block * SECTORS_PER_BLOCK;

	return sectors < SECTORS_PER_BLOCK ? (1u << sectors) - 1 : ALL_SECTORS;
}

/* Whether pages up to `sequence` survive power loss, or never will. Ask again after each poll. */
static inline bool cache_await_barrier(struct cache *cache, uint64_t sequence)
{
	return cache->failed || journal_await_durable(&cache->journal, sequence);
}

/*
 * The same, before a write to the disk. After a failure, a marker stands in for the journal. The
 * write of a fenced cache need not wait, since it will fail.
 */
static inline bool volume_await_barrier(struct volume *volume, uint64_t sequence)
{
	return volume->state == VOLUME_FROZEN
		       ? volume->failover.rescuing || cache_is_fenced(volume->cache)
		       : cache_await_barrier(volume->cache, sequence);
}

void cache_log(const struct cache *cache, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* The SSD has refused a write. Freezes every cached volume before it returns (invariant 9). */
void cache_fail(struct cache *cache, int error);
void volume_set_state(struct volume *volume, enum volume_state state);
struct volume *volume_by_field(struct cache *cache, enum disk_record_type type, const char *value);
/* For a cache that has no volumes yet, and whose owner tells the operator. */
void cache_fail_quietly(struct cache *cache, int error);
