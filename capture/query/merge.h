/* The matching packets of a query: one index scan for each stream, merged by time. */
#pragma once

#include "capture/query/fragments.h"
#include "capture/query/merge_heap.h"

struct stream_scan {
	const struct stream_view *stream;
	struct index_scan *scan;
	struct fragment_scan *fragments; /* reads the scan, if datagrams are to be whole */
	struct chunk_reader chunk;
	struct packet packet;
};

struct stream_merge {
	struct query_context *query;
	bool started;
	struct stream_scan sources[STREAMFS_MAX_STREAMS];
	struct packet *heads[STREAMFS_MAX_STREAMS];
	struct merge_heap heap; /* of the sources that have a packet */
};

/* NULL if out of memory. */
struct stream_merge *stream_merge_create(struct query_context *query);
/* Before the first packet: has it add the fragments that fragments.h describes. 0 or -ENOMEM. */
int stream_merge_add_fragments(struct stream_merge *merge);
/* Returns 1 with the source whose packet is next, valid until the next call, or 0 at the end. */
int stream_merge_next(struct stream_merge *merge, const struct stream_scan **next,
		      struct error *error);
void stream_merge_destroy(struct stream_merge *merge);
