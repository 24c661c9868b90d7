/* Goes down one stream's index to the chunks that may match, in the order they were recorded. */
#pragma once

#include "capture/query/fetch.h"

/*
 * Lets an answer count packets that it need not read. Each returns 1 if it has counted them all, 0
 * to have them read after all, or -errno. Any may be NULL.
 */
struct shortcuts {
	/* Offered only packets that all match. */
	int (*totals)(void *context, const struct stream_view *stream, const struct totals *totals);
	int (*rankings)(void *context, const void *bytes, size_t length);
	/* Offered any packets, if paths can decide which match. A lasting tree is the view's. */
	int (*paths)(void *context, const struct tree *tree, const struct totals *totals,
		     bool lasting);
	void *context;
};

struct descent {
	struct fetch fetch;
	const struct shortcuts *shortcuts;
	enum {
		DESCENT_ENTRIES,
		DESCENT_RECENT,
		DESCENT_REST,
		DESCENT_OPEN,
		DESCENT_DONE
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
};

/* `shortcuts` may be NULL. Returns NULL when out of memory. */
struct descent *descent_create(struct inquiry *inquiry, const struct stream_view *stream,
			       const struct shortcuts *shortcuts);
/* Returns 1 with a chunk, valid until the next call, or 0 at the end. */
int descent_next(struct descent *descent, struct chunk_reader *chunk, struct error *error);
void descent_destroy(struct descent *descent);

/* Calls `visit` for every matching packet of the stream that no shortcut takes. */
struct packet_visitor {
	int (*visit)(void *context, const struct stream_view *stream, const struct packet *packet,
		     const struct packet_fields *fields);
	bool needs_fields;
	struct shortcuts shortcuts; /* its context is the visitor's too */
};

int descent_visit(struct inquiry *inquiry, const struct stream_view *stream,
		  const struct packet_visitor *visitor, struct error *error);

/* Private to the descent: steps that put entries on its levels or chunks in its fetch. */
int descent_enter(struct descent *descent, const struct index_entry *entry, struct error *error);
int descent_take_recent(struct descent *descent);
