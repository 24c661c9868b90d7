/*
 * The index tree. Each level of branches sorts packets by what one indexer says of them, and is
 * made on demand. A leaf stands for all the packets with one path, not for a single packet.
 *
 * Over the in-memory buffer, leaves hold weak references to chunks. Over a volume they hold
 * descriptors (which chunks of a segment) or only totals. A combined branch joins trees of any of
 * these kinds for reading. A tree does no locking.
 */
#pragma once

#include "capture/index/array.h"
#include "capture/index/members.h"
#include "capture/packet/decode.h"

#define TREE_MINUTE (60 * 1000000000LL)

struct tree_path {
	uint32_t stream;
	uint32_t minute;   /* since 1970 */
	uint16_t features; /* the record type: enum packet_feature */
	uint16_t service;  /* a well-known port of the main layer, or 0 */
	uint8_t protocol;  /* of the main layer */
	uint8_t flags;	   /* enum path_flag */
};

/* Which members of a path are known at some depth of a tree. */
enum path_part {
	PART_STREAM = 1 << 0,
	PART_RECORD_TYPE = 1 << 1,
	PART_PROTOCOL = 1 << 2, /* with the flags */
	PART_SERVICE = 1 << 3,
	PART_MINUTE = 1 << 4,
	PART_ALL = (1 << 5) - 1,
};

struct tree_indexer {
	enum path_part part;
	uint32_t (*key)(const struct tree_path *path);
	const struct tree_indexer *next; /* for the level below; NULL above the leaves */
};

/* Stream, record type, protocol, service, minute. */
extern const struct tree_indexer tree_standard_indexer;

/* Fills in all but the stream and the minute. */
void tree_path_classify(struct tree_path *path, const struct packet_fields *fields);
/* "https" for 443; NULL unless the port is a service. */
const char *tree_service_name(uint16_t port);

/* Lapses when the slot of the buffer is given to another chunk. */
struct chunk_reference {
	uint32_t slot;
	uint64_t generation; /* never 0 */
};

struct tree_item {
	struct tree_path path;
	uint64_t packets;
	uint64_t bytes;
	struct member_set chunks;	  /* in descriptor leaves */
	struct chunk_reference reference; /* in reference leaves */
};

enum tree_leaves {
	LEAVES_REFERENCES,
	LEAVES_DESCRIPTORS,
	LEAVES_TOTALS
};

struct tree;

/* These return NULL when out of memory. */
struct tree *tree_create(const struct tree_indexer *indexer, enum tree_leaves leaves);
struct tree *tree_create_combined(void);
void tree_destroy(struct tree *tree);

/* -EROFS for a combined branch. */
int tree_add(struct tree *tree, const struct tree_item *item);
/* The member stays the caller's, and must outlive every walk of the combined branch. */
int tree_combine(struct tree *combined, const struct tree *member);
/* Of the tree itself, without any members. */
size_t tree_leaf_count(const struct tree *tree);

struct tree_visitor {
	/* False skips a branch, of whose path the parts in `known` hold. NULL enters all. */
	bool (*enter)(void *context, const struct tree_path *path, unsigned int known);
	/* Anything but 0 ends the walk and is its result. */
	int (*visit)(void *context, const struct tree_item *item);
	void *context;
};

int tree_walk(const struct tree *tree, const struct tree_visitor *visitor);

/* Drops lapsed references, and the leaves and branches that this empties. */
void tree_sweep(struct tree *tree, bool (*lapsed)(void *context, struct chunk_reference reference),
		void *context);

/* Descriptors and totals, as a node stores them. Decoding gives every path this stream. */
int tree_encode(const struct tree *tree, struct array *bytes);
int tree_decode(const void *bytes, size_t length, enum tree_leaves leaves, uint32_t stream,
		struct tree **tree);
