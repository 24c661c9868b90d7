/*
 * The writer's insides. Appenders fill blocks in memory (append.c, streams.c); the committer, a
 * thread that does all the I/O, stores them (committer.c) and finds free blocks (frontier.c).
 *
 * Blocks are written only where the durable root says that nothing is held, so a crash leaves
 * nothing to replay or undo.
 */
#pragma once

#include <pthread.h>

#include "capture/streamfs/lease.h"
#include "capture/streamfs/map.h"
#include "capture/streamfs/root.h"

/* A block from its opening until its last record is committed. */
struct open_block {
	struct open_block *next;
	struct layout_entry entry;
	uint8_t *bytes; /* NULL once all of it is flushed */
	uint32_t number;
	uint8_t io_class;
	bool sealed;
	bool reserved;
	/* These are the committer's. */
	uint32_t cut; /* what the commit under way must store */
	bool cut_is_final;
	uint32_t written;
	uint32_t flushed;
};

/* Block buffers, most recently used first. */
struct buffer_pool {
	void *free;
	void **slabs;
	size_t slab_count;
	size_t buffer_size;
};

uint8_t *buffer_pool_take(struct buffer_pool *pool);
void buffer_pool_give(struct buffer_pool *pool, uint8_t *buffer);
void buffer_pool_destroy(struct buffer_pool *pool);

struct cached_page {
	struct cached_page *next;
	bool dirty;
	struct map_page page;
};

/* The state that one commit makes durable. It is kept across retries. */
struct cut {
	bool pending;
	bool last;
	bool advanced; /* its scan is done; a retry must not change a root that may be stored */
	struct layout_root root;
	uint64_t generation;
	uint64_t records;
	struct placed_entry *entries; /* sorted by block */
	size_t entry_count;
	bool seals_blocks;
	uint64_t *freed; /* positions that join the free ring */
	uint32_t freed_count;
	uint32_t wanted;
};

struct streamfs_writer {
	/* Constant once open. */
	struct streamfs_writer_options options;
	bool repairing; /* it will append nothing, so it must expire nothing */
	uint32_t buffer_blocks;
	uint32_t free_target;
	uint64_t opening_commit;
	pthread_t thread;

	/* The committer's own, but for the label and the devices' names. */
	struct volume volume;
	struct lease lease;
	struct cut cut;
	struct cached_page *pages;
	size_t page_count;
	struct layout_summary survivors; /* of the summary that the scan is in */
	unsigned int safe_root;		 /* the copy that is known to be durable */
	uint32_t unflushed_blocks;
	int64_t last_cut_ms;

	pthread_mutex_t lock;
	pthread_cond_t work;
	pthread_cond_t progress;
	/* The streams are as appended; the frontier and summaries are as committed. */
	struct layout_root root;
	struct open_block *oldest;
	struct open_block **newest;
	struct open_block *heads[STREAMFS_MAX_STREAMS][STREAMFS_LANES];
	struct buffer_pool buffers;
	uint32_t sealed_buffers;
	uint32_t unwritten_blocks;
	uint64_t *free_ring; /* frontier positions that may be written */
	uint32_t free_first;
	uint32_t free_count;
	bool scan_fell_short;
	bool starved;
	uint64_t generation; /* counts changes */
	uint64_t wanted_generation;
	uint64_t committed_generation;
	bool closing;
	int64_t next_read_ms;
	struct streamfs_writer_status status;
};

/* append.c; all need the lock. */
struct open_block *writer_adopt_block(struct streamfs_writer *writer, uint32_t number,
				      const struct layout_entry *entry);
void writer_seal(struct streamfs_writer *writer, struct open_block *block);
bool writer_needs_free_blocks(const struct streamfs_writer *writer);
bool writer_is_congested(const struct streamfs_writer *writer);

/* committer.c */
void *committer_main(void *argument);
/* Call before writing. -EBUSY if another writer has had the volume in the meantime. */
int committer_keep_lease(struct streamfs_writer *writer, struct error *error);
/* Cuts, stores and commits on the calling thread, before the committer runs. */
int committer_commit_now(struct streamfs_writer *writer, struct error *error);

/* writer.c */
/* As streamfs_writer_open() and _close() together, rewriting all damaged metadata. */
int writer_repair(const struct streamfs_location *location, struct error *error);
/* Needs the lock. Returns false when the time is up. */
bool writer_wait(struct streamfs_writer *writer, pthread_cond_t *condition, int64_t timeout_ms);

/* frontier.c; these work on the cut. */
int frontier_recover(struct streamfs_writer *writer, struct error *error);
int frontier_heal_map(struct streamfs_writer *writer, struct error *error);
int frontier_advance(struct streamfs_writer *writer, struct error *error);
int frontier_write_map(struct streamfs_writer *writer, struct error *error);
void frontier_map_is_durable(struct streamfs_writer *writer);
void frontier_destroy(struct streamfs_writer *writer);

/* attach.c: what readers in the writer's process need. */

/* The entries are of blocks that the map on the device may not list yet; free() them. */
int writer_snapshot(struct streamfs_writer *writer, struct layout_root *root,
		    struct placed_entry **entries, size_t *count);
void writer_copy_root(struct streamfs_writer *writer, struct layout_root *root);
/* False if the block is no longer in memory. */
bool writer_copy_block(struct streamfs_writer *writer, uint32_t block, uint32_t sequence,
		       uint32_t offset, uint32_t length, uint8_t *bytes);
/* Waits for a reader's turn at the devices, and returns how many of its requests may go. */
size_t writer_admit_reads(struct streamfs_writer *writer, size_t wanted);

/* What reading gets while a live writer's buffer is more than half full. */
#define CONGESTED_READS 2U
#define CONGESTED_PAUSE_MS 1000
