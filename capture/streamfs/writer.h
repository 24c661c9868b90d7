/*
 * The writer's insides. Calls go down this list and never up:
 *
 *	writer.c	opens and closes a writer, and waits for it
 *	committer.c	the thread that does all the I/O; owns struct committer
 *	frontier.c	finds free blocks and keeps the block map; owns struct frontier
 *	handoff.c	gives the committer its work, and takes note of what became of it
 *	append.c	fills blocks in memory, as streams.c changes the streams
 *
 * The committer and the frontier read the writer's constants and use its volume. They reach the
 * rest only through handoff.h, and never hold the lock.
 *
 * Blocks are written only where the durable root says that nothing is held, so a crash leaves
 * nothing to replay or undo.
 */
#pragma once

#include <pthread.h>

#include "capture/streamfs/lease.h"
#include "capture/streamfs/map.h"
#include "capture/streamfs/pace.h"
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
	/* How far the committer has come; handoff.c keeps these. */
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

struct streamfs_writer {
	/* Constant once open. */
	struct streamfs_writer_options options;
	bool repairing; /* it will append nothing, so it must expire nothing */
	uint32_t buffer_blocks;
	uint32_t free_target;
	struct streamfs_volume volume; /* once the committer runs, only it uses the devices */
	struct committer *committer;

	/* The lock guards all that follows, and the open blocks. */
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
	uint64_t next_turn_ns;	  /* for paced readers */
	uint64_t grace_turn_ns;	  /* when a reader last began a turn in its grace */
	int64_t waiting_since_ms; /* for the devices to come back */
	struct streamfs_writer_status status;
};

/* append.c; all need the lock. */
struct open_block *writer_adopt_block(struct streamfs_writer *writer, uint32_t number,
				      const struct layout_entry *entry);
void writer_seal(struct streamfs_writer *writer, struct open_block *block);
/* Makes a commit due within the interval. */
void writer_note_change(struct streamfs_writer *writer);
bool writer_needs_free_blocks(const struct streamfs_writer *writer);
enum congestion writer_congestion(const struct streamfs_writer *writer);
/* Returns false when the time is up. */
bool writer_wait(struct streamfs_writer *writer, pthread_cond_t *condition, int64_t timeout_ms);

/* writer.c */
/* As streamfs_writer_open() and _close() together, rewriting all damaged metadata. */
int writer_repair(const struct streamfs_location *location, struct error *error);

/* attach.c: what readers in the writer's process need. */

/* The entries are of blocks that the map on the device may not list yet; free() them. */
int writer_snapshot(struct streamfs_writer *writer, struct layout_root *root,
		    struct placed_entry **entries, size_t *count);
void writer_copy_root(struct streamfs_writer *writer, struct layout_root *root);
/* False if the block is no longer in memory. */
bool writer_copy_block(struct streamfs_writer *writer, uint32_t block, uint32_t sequence,
		       uint32_t offset, uint32_t length, uint8_t *bytes);
/* Waits for a reader's turn at the devices. `spent_ns` is as for pace_turn_kind(). */
enum turn_kind writer_await_turn(struct streamfs_writer *writer, uint64_t spent_ns);
void writer_end_paced_turn(struct streamfs_writer *writer, uint64_t start_ns);
