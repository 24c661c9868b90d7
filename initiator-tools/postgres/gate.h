/*
 * This process's per-request hint, and when changing it is worth a system call.
 *
 * A nested loop changes class twice a row, which would slow a join that never leaves memory. So a
 * change spends credit, and only reads that reach a disk earn more. Without credit the gate is
 * shut and the process rests at one class, until such reads begin again.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

#include "executor/instrument.h"

#define GATE_SHUT UINT32_MAX

struct gate {
	uint32 settled;	 /* a bit for each class that calls for no change */
	int64 review_at; /* of gate_activity() */
	uint8 applied, resting;
};

extern struct gate gate __attribute__((visibility("hidden")));

/* Blocks moved between this process and the kernel, whether or not they reach a disk. */
static inline int64 gate_activity(void)
{
	return pgBufferUsage.shared_blks_read + pgBufferUsage.local_blks_read +
	       pgBufferUsage.temp_blks_read + pgBufferUsage.temp_blks_written;
}

static inline bool gate_review_due(void)
{
	return gate_activity() >= gate.review_at;
}

static inline bool gate_settled(uint8 io_class)
{
	return gate.settled & (1U << io_class);
}

/* Asks the kernel whether reads have reached a disk, and opens the gate if so. */
void gate_review(void);
/* Opens the gate for a few changes, so that a long statement's first reads have their class. */
void gate_prime(void);
void gate_change(uint8 io_class);

static inline void gate_enter(uint8 io_class)
{
	if (!gate_settled(io_class))
		gate_change(io_class);
}

/* Takes effect at once, open or shut. */
void gate_rest_at(uint8 io_class);
