/*
 * The top level of the index on its own, for other monitors: one summary for each segment.
 *
 * A summary is a struct summary_header (capture/index/format.h) and its signature. It never denies
 * a packet that it covers. Every function checks the bytes that it is given.
 */
#pragma once

#include "capture/index/array.h"
#include "capture/index/format.h"
#include "capture/query/archive.h"

/* How far a stream was summarised at one instant. Ordinals count its chunks. */
struct summary_stream {
	uint32_t id; /* not reused on this volume */
	const char *name;
	uint64_t oldest_ordinal; /* the chunks before this one are overwritten */
	int64_t expired_time;	 /* the latest time in them, or INT64_MIN */
	int64_t heard_from;	 /* when it was first recorded, or 0 */
	bool cuts_flows;
	uint64_t end_ordinal; /* the chunks from this one on are in no segment yet */
	/* Bounds on those later packets and gaps. The minimum is above the maximum if none. */
	int64_t open_min_time;
	int64_t open_max_time;
};

/* A result other than 0 ends the listing and is its result. */
struct summary_visitor {
	/* Sets *from, which starts as 0, to pass over segments that end at or before it. */
	int (*stream)(void *context, const struct summary_stream *stream, uint64_t *from);
	/* Oldest first. Where the index is damaged, one summary that denies nothing stands in. */
	int (*summary)(void *context, const void *bytes, size_t length);
	void *context;
};

/* For an archive from archive_open() or archive_attach(); otherwise -ENOTSUP. */
int archive_list_summaries(struct archive *archive, const struct summary_visitor *visitor,
			   struct error *error);

/* -EBADMSG if the bytes are no summary, and -ENOTSUP if a later release wrote them. */
int summary_decode(const void *bytes, size_t length, struct summary_header *header);

/*
 * False only if no packet from `first` to `last`, inclusive, matches, and no gap was recorded
 * there. True for bytes that cannot be decoded.
 */
bool summary_may_match(const void *bytes, size_t length, const struct expression *expression,
		       int64_t first, int64_t last);

/*
 * Widens `sum`, which starts empty, to cover another summary too. Its slices are `width` bytes, or
 * as wide as the first summary's if that is 0. Signatures fill up as they merge, least when the
 * widths are equal; a sum should be no narrower than its parts.
 */
int summary_merge(struct array *sum, uint32_t width, const void *bytes, size_t length);
