/*
 * A monitor's account of the summaries that it has published, as runs. It does no I/O.
 *
 * The account itself is published, and is how a client knows that an index node has seen every
 * summary that matters: the index may rule a run out only by reproducing its digest.
 */
#pragma once

#include "capture/cluster/message.h"
#include "capture/index/format.h"

/* Keeps a ledger within NATS's default limit on a message. */
#define LEDGER_MOST_RUNS 8192
#define LEDGER_RUNS_IN_BEAT 3 /* for each stream */

/* All zeros is an empty one. */
struct ledger {
	struct array runs; /* by stream, and then oldest first */
};

static inline size_t ledger_count(const struct ledger *ledger)
{
	return ARRAY_COUNT(&ledger->runs, struct run);
}

static inline struct run *ledger_run(const struct ledger *ledger, size_t index)
{
	return (struct run *)ledger->runs.data + index;
}

/* NULL if the stream has none. */
struct run *ledger_last(const struct ledger *ledger, uint32_t stream);

/* The stream's last run with one more summary, or a new run if the summary starts one. */
struct run ledger_extend(const struct ledger *ledger, uint32_t stream,
			 const struct summary_header *header, uint64_t hash,
			 struct chain_link *link);

/* Records such a run. When the ledger is full, its oldest runs merge and leave the index. */
int ledger_put(struct ledger *ledger, const struct run *run);

void ledger_remove(struct ledger *ledger, size_t index);
/* Each returns whether it removed a run. */
bool ledger_drop_ending_by(struct ledger *ledger, uint32_t stream, uint64_t ordinal);
bool ledger_drop_starting_from(struct ledger *ledger, uint32_t stream, uint64_t ordinal);

/* Parts the runs between a beat and a ledger message, and describes the latter in the beat. */
int ledger_split(const struct ledger *ledger, struct array *newest, struct array *older,
		 struct beat *beat);
