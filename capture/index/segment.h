/* Reads the parts of a segment that a search needs, and no more. Fails as node.h says. */
#pragma once

#include "capture/index/node.h"
#include "capture/index/signature.h"

struct segment {
	struct stored_node *node;
	struct segment_header header;
	uint32_t row_size;
	uint32_t cached_page; /* plus one */
	uint8_t page[MAX_PAGE_ROWS * sizeof(struct member_set)];
};

int segment_open(struct segment *segment, struct stored_node *node, struct error *error);

/* Removes from *chunks those that cannot hold the key. */
int segment_test(struct segment *segment, struct key key, struct member_set *chunks,
		 struct error *error);

/* Fills in the rows of at least these chunks. */
int segment_read_rows(struct segment *segment, struct member_set chunks,
		      struct chunk_row rows[MAX_MEMBERS], struct error *error);
