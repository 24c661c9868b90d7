/*
 * An index scan goes down one stream's index to the chunks that may match, in the order they were
 * recorded. It prunes by what the nodes say (prune.h) and by their signatures (plan.h), and has
 * the rest read by fetch.h.
 */
#pragma once

#include "capture/query/fetch.h"

/*
 * Lets an answer count packets that it need not read. Each returns 1 if it has counted them all, 0
 * to have them read after all, or -errno. Any may be NULL.
 */
struct pushdown {
	/* Offered only packets that all match. */
	int (*totals)(void *context, const struct stream_view *stream, const struct totals *totals);
	int (*rankings)(void *context, const void *bytes, size_t length);
	/* Offered any packets, if paths can decide which match. A lasting tree is the view's. */
	int (*paths)(void *context, const struct tree *tree, const struct totals *totals,
		     bool lasting);
	void *context;
	/* Counts nothing: is shown the straddling flows (format.h) of the segments that may match.
	 */
	void (*straddling)(void *context, const struct flow_tuple *tuple);
};

struct index_scan {
	struct fetch fetch;
	const struct pushdown *pushdown;
	enum {
		SCAN_ENTRIES,
		SCAN_RECENT,
		SCAN_REST,
		SCAN_OPEN,
		SCAN_DONE
	} stage;
	struct {
		struct array entries;
		size_t next;
	} levels[LEVELS];
	unsigned int depth;
	size_t next_entry; /* of the stream's own, which are above the levels */
	size_t next_recent;
	struct array section;
	struct top_signature signature;
	/* What the top level said of each key (plan.h), for the segment that is being entered. */
	struct array verdicts;
	bool has_verdicts;
	unsigned int place;
	unsigned int slab_depth;	/* at which the entries of the last slab are, or 0 */
	struct member_set slab_entries; /* which of its segments are left there */
};

/* `pushdown` may be NULL. Returns NULL when out of memory. */
struct index_scan *index_scan_create(struct query_context *query, const struct stream_view *stream,
				     const struct pushdown *pushdown);
/* Returns 1 with a chunk, valid until the next call, or 0 at the end. */
int index_scan_next(struct index_scan *scan, struct chunk_reader *chunk, struct error *error);
void index_scan_destroy(struct index_scan *scan);

/* Calls `visit` for every matching packet of the stream that no pushdown takes. */
struct packet_visitor {
	int (*visit)(void *context, const struct stream_view *stream, const struct packet *packet,
		     const struct packet_fields *fields);
	bool needs_fields;
	struct pushdown pushdown; /* its context is the visitor's too */
};

int index_scan_visit(struct query_context *query, const struct stream_view *stream,
		     const struct packet_visitor *visitor, struct error *error);

/* Private to the index scan: steps that put entries on its levels or chunks in its fetch. */
int index_scan_enter(struct index_scan *scan, const struct index_entry *entry, struct error *error);
int index_scan_take_recent(struct index_scan *scan);
