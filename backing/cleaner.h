/*
 * Writes a volume's dirty blocks to its disk, a sorted batch at a time. It takes no locks, so no
 * hit waits for it: a block that is rewritten meanwhile loses its mark and is left for later.
 */
#pragma once

#include "backing/batch.h"

struct cleaner {
	struct batch batch;
	uint32_t next;	  /* the first block of the batch that no run has taken */
	uint64_t barrier; /* the journal page that must be durable before any of them is written */
	unsigned int runs, run_blocks;
	uint32_t written, unflushed_victims;
	int error;

	bool due;	  /* a tick has passed: even a few victims are cleaned */
	bool may_trickle; /* and one run may go ahead of foreground reads */
	uint64_t retry_ns;
	uint64_t stalls; /* counts failures after which nothing more could be written */
};

static inline void cleaner_notice(struct cleaner *cleaner, uint32_t slot, const struct entry *entry)
{
	batch_notice(&cleaner->batch, slot, entry);
}

bool cleaner_may_run(const struct volume *volume);
bool cleaner_is_idle(const struct cleaner *cleaner);
/* The disk takes no writes: says so once, and waits a while before trying again. */
void cleaner_stall(struct volume *volume, int error);
void cleaner_tick(struct cleaner *cleaner);
void cleaner_advance(struct volume *volume);
