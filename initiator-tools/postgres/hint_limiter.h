/*
 * This process's per-request hint, and when changing it is worth a system call.
 *
 * A nested loop changes class twice a row, which would slow a join that never leaves memory. So a
 * change spends credit, and only reads that reach a disk earn more. Without credit changes are
 * suspended and the process rests at one class, until such reads begin again.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

#include "executor/instrument.h"

#define LIMITER_SUSPENDED UINT32_MAX

struct hint_limiter {
	uint32 satisfied; /* a bit for each class that calls for no change */
	int64 review_at;  /* of limiter_activity() */
	uint8 applied, resting;
};

extern struct hint_limiter limiter __attribute__((visibility("hidden")));

/* Blocks moved between this process and the kernel, whether or not they reach a disk. */
static inline int64 limiter_activity(void)
{
	return pgBufferUsage.shared_blks_read + pgBufferUsage.local_blks_read +
	       pgBufferUsage.temp_blks_read + pgBufferUsage.temp_blks_written;
}

static inline bool limiter_review_due(void)
{
	return limiter_activity() >= limiter.review_at;
}

static inline bool limiter_satisfies(uint8 io_class)
{
	return limiter.satisfied & (1U << io_class);
}

/* Asks the kernel whether reads have reached a disk, and gives full credit if so. */
void limiter_review(void);
/* Gives credit for a few changes, so that a long statement's first reads have their class. */
void limiter_prime(void);
void limiter_change(uint8 io_class);

static inline void limiter_enter(uint8 io_class)
{
	if (!limiter_satisfies(io_class))
		limiter_change(io_class);
}

/* Takes effect at once, with credit or without. */
void limiter_rest_at(uint8 io_class);
/* Sets the hint again if it depends on WAL, and that has changed. Safe in a signal handler. */
void limiter_reapply(void);
/* Whether the kernel has any hint for this process. */
bool limiter_is_hinting(void);
