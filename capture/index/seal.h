/* Turns a draft into a segment's node and its top-level signature. */
#pragma once

#include "capture/index/key_lists.h"
#include "capture/index/signature.h"

/* All zeros to start with. It holds the last result, and keeps its memory for the next. */
struct sealer {
	struct array node;
	struct segment_header header;
	struct top_signature signature; /* the caller may take it over */
	struct key_lists keys;
	struct array rows;
};

/* `keys` has a bit for each kind. Unless they were `chosen`, costly ones may be left out. */
int seal_draft(struct sealer *sealer, const struct draft *draft, uint32_t keys, bool chosen);
void sealer_free(struct sealer *sealer);
