/*
 * The streams of an archive at one instant. In the order of recording, a stream's chunks are: those
 * below its entries, the recent ones, any that only a walk of the volume finds, and the open one.
 */
#pragma once

#include "capture/index/signature.h"
#include "capture/index/tree.h"
#include "capture/writer/writer.h"

/* A chunk in no segment yet, or a gap that waits to be stored. */
struct recent_chunk {
	struct chunk_row row;
	struct chunk_reference reference;
};

struct stream_view {
	struct streamfs_stream stream;
	struct stream_note note;
	bool is_heard; /* right now, by the writer that the view is of */
	bool loaded;
	bool damaged_catalog;
	struct array entries;

	struct array recent;
	/* From the buffer's tree: which of the first recent chunks hold which paths. May be NULL.
	 */
	struct tree *recent_paths;
	struct member_set described; /* the chunks that it is about */

	bool has_rest;
	struct streamfs_handle rest_after;
	uint64_t end_ordinal;

	struct array open_chunk;
	struct chunk_row open_row;
};

struct archive_view {
	struct streamfs_reader *reader;
	struct archive_writer *writer; /* NULL for a volume alone */
	struct stream_view *streams;
	unsigned int count;
	unsigned int unreadable; /* streams that a later release wrote */
};

/* Refreshes the reader, which must be attached to the writer if there is one. Always close it. */
int view_open(struct archive_view *view, struct streamfs_reader *reader,
	      struct archive_writer *writer, struct error *error);
/* Reads a stream's catalog. Call it before using more than its `stream` and `note`. */
int view_load(struct archive_view *view, struct stream_view *stream, struct error *error);
void view_close(struct archive_view *view);

/* Copies a recent chunk of this length from the writer's buffer; false if it is no longer there. */
bool view_copy_chunk(const struct archive_view *view, struct chunk_reference reference, void *bytes,
		     uint32_t length);
/* Copies the signature of a segment that waits for its slab; false if the writer has none. */
bool view_copy_signature(const struct archive_view *view, const struct stream_view *stream,
			 const struct index_entry *entry, struct top_signature *signature);
