/* What the writer's feeds, its indexer and its views share. Private to this folder. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "capture/index/slab.h"
#include "capture/writer/buffer.h"
#include "capture/writer/writer.h"

#define RECORDED_GAP_CAUSES GAP_DUPLICATE

struct archive_feed {
	/* The open chunk, in room that the volume has reserved. Others may read `visible` bytes. */
	uint8_t *chunk;
	uint32_t length;
	uint32_t limit;
	_Atomic uint32_t visible;
	struct chunk_context context;
	struct totals totals;
	uint64_t opened_ns;

	struct archive_writer *writer;
	struct writer_stream *stream;
	/* Gaps not yet stored, by cause. Changed under the writer's lock. */
	struct chunk_row gaps[RECORDED_GAP_CAUSES];
	uint64_t gaps_stored_ns;

	bool is_case;
	int64_t heard; /* 0 unless it listens. The note follows once the packets are appended */
	bool link_down;
	bool note_changed;
	uint64_t note_stored_ns;
};

struct writer_stream {
	/* Under the writer's lock. Only the indexer frees a stream, so it may follow `next`. */
	struct writer_stream *next;
	uint32_t id;
	struct streamfs_stream_settings settings;
	struct stream_note note;
	struct archive_feed *feed;
	uint64_t stored_chunks;
	bool behind; /* the indexer has to read chunks back from the volume */
	bool removed;
	bool wants_reindex;
	bool wants_segment;

	/* Changed by the indexer alone, under the lock. */
	struct array entries; /* the newest catalog, stored or not */
	struct draft *draft;
	struct chunk_reference references[MAX_MEMBERS]; /* to the draft's chunks */
	unsigned int visible_rows;			/* of the draft */
	struct slab_draft slab;
	uint64_t next_ordinal;
	struct streamfs_handle last_chunk; /* the one before next_ordinal */

	/* The indexer's own. */
	uint64_t draft_ordinal;
	uint64_t draft_started_ns;
	uint64_t slab_started_ns;
	uint64_t catalog_stored_ns;
	uint64_t retry_ns;
	bool catalog_changed;
};

struct archive_writer {
	struct streamfs_writer *volume;
	struct streamfs_info info;
	bool live;

	pthread_mutex_t lock;
	pthread_cond_t work;	/* for the indexer */
	pthread_cond_t drained; /* for feeds that may wait */
	struct writer_stream *streams;
	struct chunk_buffer buffer;
	struct tree *buffer_tree; /* references; only a live writer fills it */
	uint64_t closing_ns;	  /* 0 until it is */

	/* Held while room is reserved in an index lane, so that its stream stays. Taken first. */
	pthread_mutex_t node_lock;

	/* The indexer's own. */
	pthread_t indexer;
	struct streamfs_reader *reader;
	struct sealer sealer;
	uint64_t swept; /* buffer.oldest at the last sweep of the tree */
};

/* streams.c. Those from here to stream_rewind() need the lock. */
struct writer_stream *writer_stream_named(const struct archive_writer *writer, const char *name);
struct writer_stream *writer_stream_with_id(const struct archive_writer *writer, uint32_t id);
int writer_add_stream(struct archive_writer *writer, const struct archive_stream_change *change,
		      struct writer_stream **added, struct error *error);
int writer_store_note(struct archive_writer *writer, struct writer_stream *stream);
/* Sets a case's guarantee to cover what it holds and `more` bytes; `exactly` lets it shrink. */
int writer_cover_case(struct archive_writer *writer, struct writer_stream *stream, uint64_t more,
		      bool exactly, struct error *error);
/* Forgets the draft, so that the stream is read again from the end of its catalog. */
void stream_rewind(struct writer_stream *stream);

int writer_load_streams(struct archive_writer *writer, struct error *error);
void stream_free(struct writer_stream *stream);

/* hearing.c. Stores the note, with how far the packets that are appended were heard. */
void feed_store_note(struct archive_feed *feed, bool closing);
bool feed_has_waiting_gap(const struct archive_feed *feed);

/* The indexer's thread. It ends once the writer is closing and the work is done. */
void *indexer_run(void *context);

/*
 * Storing what the indexer has gathered. A failure costs only index: what is not covered is scanned
 * by queries and indexed again later.
 */
int publish_segment(struct archive_writer *writer, struct writer_stream *stream);
void publish_slab(struct archive_writer *writer, struct writer_stream *stream);
void publish_catalog(struct archive_writer *writer, struct writer_stream *stream);
