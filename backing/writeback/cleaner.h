/*
 * Writes a volume's dirty blocks to its disk, a sorted batch at a time. It takes no locks, so no
 * hit waits for it: a block that is rewritten meanwhile loses its mark and is left for later.
 *
 * A block that the disk refuses is set aside and tried again now and then, while cleaning goes on.
 */
#pragma once

#include "backing/writeback/batch.h"

#define CLEANER_RETRY_NS (5 * NS_PER_SECOND)
/* With this many blocks refused, no others are tried. */
#define MAX_REFUSED 65536

struct cleaner {
	struct clean_batch batch;
	uint32_t next;	  /* the first block of the batch that no run has taken */
	uint64_t barrier; /* the journal page that must be durable before any of them is written */
	unsigned int runs, run_blocks;
	uint32_t written, unflushed_victims;
	int disk_error;	 /* why dirty blocks cannot be written back at present, or 0 */
	int write_error; /* why the refused blocks were refused */
	bool failing;	 /* they are so many that the fault is the whole disk's */

	bool due;	      /* a tick has passed: even a few victims are cleaned */
	bool may_trickle;     /* and one run may go ahead of foreground reads */
	bool awaited;	      /* by a writer or a command, or its data is too old */
	uint64_t retry_ns;    /* for refused blocks, and after a failed flush; 0 is at once */
	uint64_t retrying_ns; /* when the batch began, if it is of refused blocks */
	uint32_t stalls;      /* the failed flushes that it has acted on */

	double budget; /* bytes that `clean_rate` still allows */
	uint64_t budget_ns;
};

static inline uint32_t cleaner_unwritable(const struct cleaner *cleaner)
{
	return cleaner->retrying_ns ? cleaner->batch.count : cleaner->batch.refused.count;
}

static inline bool cleaner_is_idle(const struct cleaner *cleaner)
{
	return !cleaner->batch.blocks;
}

/* For a flush job: refused blocks are tried once more, at once. */
static inline void cleaner_retry_now(struct cleaner *cleaner)
{
	cleaner->retry_ns = 0;
}

/* The disk has been closed. */
static inline void cleaner_close(struct cleaner *cleaner)
{
	cleaner->disk_error = 0;
}

/* These are in health.c. */
bool cleaner_may_run(const struct volume *volume);

/* The disk as a whole takes no writes. A few bad sectors do not count. */
bool cleaner_is_failing(const struct volume *volume);
/* Everything that the disk would take is clean, and it has refused the rest. */
bool cleaner_is_stuck(struct volume *volume);
/* A flush has failed: waits a while before writing again. */
void cleaner_stall(struct volume *volume);
/* Sets `failing` and `disk_error` by the refused blocks. Needs an empty batch. */
void cleaner_update_error(struct volume *volume);

void cleaner_tick(struct volume *volume);
void cleaner_advance(struct volume *volume);
