/*
 * What passes between a writer and its committer: cuts to commit and batches to write one way,
 * and news of the devices the other. Each function takes the writer's lock, and none does I/O.
 */
#pragma once

#include "capture/streamfs/writer.h"

#define BATCH_BLOCKS 64U

/*
 * The state that one commit makes durable, kept across retries. It is filled here, completed by
 * frontier_advance(), which moves the root's frontier and tails and fills `freed`, and then stored.
 */
struct cut {
	bool pending;
	bool last;
	int64_t taken_ms;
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

struct write_batch {
	size_t count;
	bool must_flush; /* nothing is left to write, yet only a flush will free a buffer */
	struct device_request requests[BATCH_BLOCKS];
	struct open_block *blocks[BATCH_BLOCKS];
	uint32_t ends[BATCH_BLOCKS];
	bool sealed[BATCH_BLOCKS];
};

/* Takes a cut if one is due, and fills the batch. With nothing to do, waits `idle_ms` at most. */
int handoff_next_batch(struct streamfs_writer *writer, struct cut *cut, struct write_batch *batch,
		       int64_t idle_ms, struct error *error);
/* Ends a batch, written or not. Returns how many sealed blocks it wrote. */
uint32_t handoff_end_batch(struct streamfs_writer *writer, const struct write_batch *batch,
			   bool written);
/* All that was written is durable, so the buffers of finished blocks are free. */
void handoff_flushed(struct streamfs_writer *writer);
/* The cut is durable: its freed blocks may be written, and those who wait for it go on. */
void handoff_committed(struct streamfs_writer *writer, struct cut *cut);
/* A data block that the tail passes must take no more records. False if one is being added. */
bool handoff_seal_data_before(struct streamfs_writer *writer, unsigned int slot, uint64_t tail);
/* All that was not flushed must be written again. False if the writer has failed for good. */
bool handoff_offline(struct streamfs_writer *writer, int result, const struct error *error);
/* Makes a commit due, even if nothing has changed. */
void handoff_request_commit(struct streamfs_writer *writer);
