/* Counts matching packets by time and by series, from the index wherever that is exact. */
#pragma once

#include "capture/query/context.h"

struct series {
	uint32_t key;	/* a stream's id, or what histogram_series_name() names */
	uint64_t *sums; /* packets and bytes in turn, for each bucket */
};

struct histogram {
	struct query_context *query;
	int64_t origin;
	int64_t step;
	size_t buckets;
	enum timeline_split split;
	bool adds_fragments; /* as an export does */
	struct array series;

	/* Whole minutes: a combined branch over the volume's totals and the buffer's tree. */
	struct tree *joined;
	struct tree *stored;
};

int histogram_stream(struct histogram *histogram, const struct stream_view *stream,
		     struct error *error);
json_t *histogram_series_name(const struct histogram *histogram, const struct series *series);
void histogram_free(struct histogram *histogram);

/* Adds the stream's matching packets and their bytes to `sum`. */
int histogram_count(struct query_context *query, const struct stream_view *stream,
		    struct totals *sum, struct error *error);

/* Widens `extent` to the times of all that the stream holds. `usage` is filled in on the way. */
int histogram_extent(struct query_context *query, const struct stream_view *stream,
		     struct totals *extent, struct streamfs_usage usage[STREAMFS_LANES],
		     struct error *error);
