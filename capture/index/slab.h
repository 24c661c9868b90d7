/*
 * Slabs: the top-level signatures of many segments, stored slice by slice so that one read tests a
 * key against them all, with the totals, ranges and rankings of the whole.
 */
#pragma once

#include "capture/index/node.h"
#include "capture/index/ranking.h"
#include "capture/index/seal.h"

/* A slab in the making. All zeros is an empty one. */
struct slab_draft {
	unsigned int count;
	struct index_entry entries[MAX_MEMBERS];
	struct top_signature signatures[MAX_MEMBERS];
	size_t size; /* about what it will take */
	struct ranges ranges;
	struct tree *totals;
	struct ranking ranking;
};

/* Takes over the sealer's signature. After a failure the draft can only be cleared. */
int slab_draft_add(struct slab_draft *slab, const struct index_entry *entry,
		   const struct draft *draft, struct sealer *sealer);
int slab_draft_encode(struct slab_draft *slab, struct array *bytes);
void slab_draft_clear(struct slab_draft *slab);

/* Reading, which fails as node.h says. */
struct slab {
	struct stored_node *node;
	struct slab_header header;
	struct slab_member members[MAX_MEMBERS];
	uint32_t offsets[MAX_MEMBERS + 1]; /* of each member within a slice */
	struct array slice;
};

/* Reads the header alone. Close the slab even if this fails. */
int slab_open(struct slab *slab, struct stored_node *node, struct error *error);
/* The same, and reads its members and all their entries. */
int slab_open_whole(struct slab *slab, struct stored_node *node, struct array *entries,
		    struct error *error);
/* Needed before any of the calls below. */
int slab_read_members(struct slab *slab, struct error *error);
/* Removes from *segments those that cannot hold the key. */
int slab_test(struct slab *slab, struct key key, struct member_set *segments, struct error *error);
/* Replaces `entries` with those of these segments. */
int slab_read_entries(struct slab *slab, struct member_set segments, struct array *entries,
		      struct error *error);
/* Reads the whole slab on first use. */
int slab_read_signature(struct slab *slab, unsigned int segment, struct top_signature *signature,
			struct error *error);
void slab_close(struct slab *slab);
