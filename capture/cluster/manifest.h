/*
 * A monitor's list of the summaries that it has published, as runs. It does no I/O.
 *
 * The manifest itself is published, and is how a client knows that an index node has seen every
 * summary that matters: the index may rule a run out only by reproducing its digest.
 */
#pragma once

#include "capture/cluster/message.h"
#include "capture/index/format.h"

/* Keeps a manifest within NATS's default limit on a message. */
#define MANIFEST_MOST_RUNS 8192
#define MANIFEST_RUNS_IN_HEARTBEAT 3 /* for each stream */

/* All zeros is an empty one. */
struct manifest {
	struct array runs; /* by stream, and then oldest first */
};

static inline size_t manifest_count(const struct manifest *manifest)
{
	return ARRAY_COUNT(&manifest->runs, struct summary_run);
}

static inline struct summary_run *manifest_run(const struct manifest *manifest, size_t index)
{
	return (struct summary_run *)manifest->runs.data + index;
}

/* NULL if the stream has none. */
struct summary_run *manifest_last(const struct manifest *manifest, uint32_t stream);

/* The stream's last run with one more summary, or a new run if the summary starts one. */
struct summary_run manifest_extend(const struct manifest *manifest, uint32_t stream,
				   const struct summary_header *header, uint64_t hash,
				   struct chain_link *link);

/* Records such a run. When the manifest is full, its oldest runs merge and leave the index. */
int manifest_put(struct manifest *manifest, const struct summary_run *run);

void manifest_remove(struct manifest *manifest, size_t index);
/* Each returns whether it removed a run. */
bool manifest_drop_ending_by(struct manifest *manifest, uint32_t stream, uint64_t ordinal);
bool manifest_drop_starting_from(struct manifest *manifest, uint32_t stream, uint64_t ordinal);

/* Parts the runs between a heartbeat and a manifest message, and describes the latter in the
 * heartbeat. */
int manifest_split(const struct manifest *manifest, struct array *newest, struct array *older,
		   struct heartbeat *heartbeat);
