/* The state that the engine's modules share. Nothing outside backing/ includes this. */
#pragma once

#include <errno.h>

#include "backing/cache.h"
#include "backing/writeback/cleaner.h"
#include "backing/evidence/evidence.h"
#include "backing/evidence/verifier.h"
#include "backing/identity/registration.h"
#include "backing/io/ahead.h"
#include "backing/metadata/journal.h"
#include "backing/policy/policy.h"
#include "backing/block/ram.h"
#include "backing/task/task.h"
#include "backing/core/reservation.h"
#include "backing/writeback/throttle.h"
#include "backing/core/rounds.h"
#include "backing/disk/flush.h"
#include "backing/block/slots.h"
#include "backing/block/walk.h"
#include "backing/disk/writable.h"

#define SECTORS_PER_BLOCK (CACHE_BLOCK_SIZE / CACHE_SECTOR_SIZE)
#define SCRUB_CHUNK_SLOTS 256

/* A volume's way from a failed SSD to its disk alone. */
struct failover {
	uint64_t frozen_ns, retry_ns;
	uint64_t save_ticket;
	bool rescuing; /* the disk may be written, though the SSD cannot hear of it */
	bool marking, marked, unmarkable;
	struct io marker_io;
	struct walk walk;
};

struct volume {
	struct cache *cache;
	unsigned int number;
	struct volume_record *record; /* `used` is false while the volume is new or detached */
	enum volume_state state;
	struct device disk;
	struct ahead ahead;
	uint64_t size, grown_from;
	bool read_only;
	struct writable writable;
	TAILQ_ENTRY(volume) open_link;

	struct task_list tasks;	      /* in order of submission, which is the order of locking */
	struct task_list disk_owners; /* tasks that write to the disk; they never overlap */
	uint64_t sync_sequence;	      /* the last journal page that a completed write needs */
	unsigned int fetching_reads, disk_reads;
	uint64_t disk_read_ns, busy_ns;

	struct cache_job *job;
	struct cache_job attach_job;
	struct attachment *attachment;
	struct walk walk;
	bool draining;	/* writes go through, and every dirty block is cleaned */
	bool detaching; /* and nothing enters the cache */
	bool parked;	/* its victims cannot be cleaned now, so they take up capacity */
	int disk_error;
	struct cleaner cleaner;
	struct disk_flush flush;
	struct failover failover;
	struct registration registration;
	struct evidence evidence;
	struct baseline_keeper baseline;
	struct verifier verifier;

	uint64_t cached, dirty, leaving, lost, cleaned;
	struct class_stats classes[CACHE_CLASSES];
};

struct superblock_writer {
	struct rounds rounds;
	struct io io;
};

struct cache {
	char *path;
	char identity[DEVICE_IDENTITY_SIZE];
	struct cache_open_options options;
	struct io_queue *queue;
	struct device ssd;
	struct superblock superblock;
	struct map map;
	struct journal journal;
	struct slots slots;
	struct policy *policy;
	struct ram ram;
	struct unverified_slots unverified;
	struct superblock_writer superblock_writer;
	struct reservation reservation;

	struct volume *volumes[CACHE_MAX_VOLUMES];
	TAILQ_HEAD(, volume) open_volumes;
	struct task_queue waiting;
	struct cache_request *done, **done_tail;
	struct cache_job *jobs;
	struct scrub *scrub;
	uint32_t scrub_first;
	bool scrub_unchanged[SCRUB_CHUNK_SLOTS];

	/* Every live block is in one of these: with the policy, on its way out, or stuck. */
	uint64_t placed, leaving, parked;
	uint64_t placed_dirty[CACHE_CLASSES];
	struct throttle throttle;

	uint64_t now_ns, ticked_ns;
	bool again; /* something changed that may let a waiter go on */
	bool failed, closing;
	struct cache_stats stats; /* counters only; `classes` holds those of forgotten volumes */
};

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

/* Writes then go through, and leave no copy. */
static inline bool volume_admits_nothing(const struct volume *volume)
{
	return volume->detaching || volume->cache->reservation.lacking;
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

/* The same, before a write to the disk. After a failure, a marker stands in for the journal. */
static inline bool volume_await_barrier(struct volume *volume, uint64_t sequence)
{
	return volume->state == VOLUME_FROZEN ? volume->failover.rescuing
					      : cache_await_barrier(volume->cache, sequence);
}

int cache_size_ram(struct cache *cache, uint64_t bytes);
void cache_log(const struct cache *cache, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
