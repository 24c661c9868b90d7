/*
 * Reads the chunks that a walk has chosen: a group whose rows are known, or a run of the lane that
 * has no usable index. Chunks that cannot be read become gaps in the report.
 */
#pragma once

#include "capture/query/context.h"

/* The chunks of a lane with these ordinals. */
struct chunk_run {
	struct streamfs_handle first; /* if set, the chunk to start with */
	struct streamfs_handle after; /* otherwise the chunk before it, if there is one */
	uint64_t first_ordinal;
	uint64_t end_ordinal;
	struct totals totals;
};

struct fetch {
	struct query_context *query;
	const struct stream_view *stream;

	/* The walk fills these in while the fetch is idle. */
	struct chunk_row rows[MAX_MEMBERS];
	struct chunk_reference references[MAX_MEMBERS];
	struct member_set wanted;

	struct member_set ready; /* read, and not yet handed out */
	uint32_t offsets[MAX_MEMBERS];
	int results[MAX_MEMBERS];
	struct array bytes;
	size_t read_ahead;

	struct chunk_run run;
	struct streamfs_cursor *cursor;
};

int fetch_start_run(struct fetch *fetch, const struct chunk_run *run, struct error *error);

/* Returns 1 with a chunk of packets, valid until the next call, or 0 when it is idle. */
int fetch_next(struct fetch *fetch, struct chunk_reader *chunk, struct error *error);
void fetch_close(struct fetch *fetch);

/* Whether a read failed for the loss of that one record; if so, as which kind of gap. */
static inline uint32_t gap_cause_of(int result)
{
	if (result == -ESTALE)
		return GAP_OVERWRITTEN;
	return result == -EBADMSG || result == -ENOTSUP ? GAP_DAMAGED : 0;
}
