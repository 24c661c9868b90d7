/*
 * How readers share the devices with a live writer that is behind. They read in turns, and pause
 * between turns for so long that the turns take only their share of the time. While the writer's
 * buffer has room, each query first has a grace in which it does not pause.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "common/clock.h"
#include "common/macros.h"

/* Stored in the root. The first release knows only the first two, and takes any other for 1. */
enum congestion {
	CONGESTION_NONE,
	CONGESTION_FULL,     /* records are about to be refused */
	CONGESTION_HAS_ROOM, /* the buffer is more than half full */
};

#define PACE_GRACE_NS (2 * NS_PER_SECOND)
#define PACE_GRACE_READS 16U
#define PACE_READS 2U
/* However small the share, a turn starts this often. */
#define PACE_LONGEST_NS NS_PER_SECOND

enum turn_kind {
	TURN_FREE,
	TURN_IN_GRACE,
	TURN_PACED,
};

/* `spent_ns` is what the query's turns in its grace have taken so far. */
static inline enum turn_kind pace_turn_kind(enum congestion congestion, unsigned int share,
					    uint64_t spent_ns)
{
	if (congestion == CONGESTION_NONE || share >= 100)
		return TURN_FREE;
	return congestion == CONGESTION_HAS_ROOM && spent_ns < PACE_GRACE_NS ? TURN_IN_GRACE
									     : TURN_PACED;
}

static inline size_t pace_turn_size(enum turn_kind kind, size_t wanted)
{
	if (kind == TURN_FREE)
		return wanted;
	return MIN(wanted, kind == TURN_IN_GRACE ? PACE_GRACE_READS : PACE_READS);
}

/* When the turn after a paced one may start. A root of the first release has a share of 0. */
static inline uint64_t pace_next_turn(uint64_t start_ns, uint64_t end_ns, unsigned int share)
{
	return start_ns +
	       (share ? MIN((end_ns - start_ns) * 100 / share, PACE_LONGEST_NS) : PACE_LONGEST_NS);
}
