/* Nodes of the index: byte strings of any length, stored as records and read in parts. */
#pragma once

#include "capture/index/array.h"
#include "capture/index/format.h"

#define NODE_MAX_SIZE (64U << 20)

/* Stores one record of at most `*length` and at least `least` bytes, and says how many it took. */
struct node_sink {
	int (*put)(void *context, enum record_type type, const void *bytes, uint32_t least,
		   uint32_t *length, struct streamfs_handle *handle);
	void *context;
};

int node_write(const struct node_sink *sink, enum record_type type, const void *bytes,
	       size_t length, struct streamfs_handle *handle);

/* Marks what has been added to a node in the making since `start` as a section. */
static inline struct section node_section_since(const struct array *bytes, size_t start)
{
	return (struct section){ start, bytes->size - start };
}

struct stored_node {
	struct streamfs_reader *reader;
	struct streamfs_handle handle;
	struct array head;    /* the first bytes of the first record */
	uint32_t piece_count; /* records after the first */
	uint32_t length;      /* of the contents */
	const uint8_t *whole; /* the contents, if they are in memory */
	struct array loaded;
};

/*
 * These fail as streamfs_read() does, with -EBADMSG also for a node that makes no sense and
 * -ENOTSUP for one from a later release. Close a node even if it failed to open.
 */
int node_open(struct stored_node *node, struct streamfs_reader *reader,
	      struct streamfs_handle handle, enum record_type type, struct error *error);
/* Reads it all, so that later reads cost nothing. */
int node_load(struct stored_node *node, struct error *error);
int node_read(struct stored_node *node, uint64_t offset, uint64_t length, void *buffer,
	      struct error *error);
/* Replaces the contents of `bytes`. */
int node_read_section(struct stored_node *node, struct section section, struct array *bytes,
		      struct error *error);
void node_close(struct stored_node *node);

static inline bool node_has(const struct stored_node *node, struct section section)
{
	return (uint64_t)section.offset + section.length <= node->length;
}

#define node_malformed(error) error_set(error, -EBADMSG, "a record of the index makes no sense")
#define no_memory(error) error_set(error, -ENOMEM, "out of memory")
