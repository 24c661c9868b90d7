/* The indexer's thread: takes each stream's chunks in order, from the buffer or from the volume. */
#include "capture/index/catalog.h"
#include "capture/writer/state.h"
#include "common/clock.h"
#include "common/macros.h"

#define IDLE_NS (250 * NS_PER_MS)
#define SEGMENT_MAX_AGE_NS (60 * NS_PER_SECOND)
#define SLAB_MAX_AGE_NS (3600 * NS_PER_SECOND)
#define CATALOG_INTERVAL_NS NS_PER_SECOND
#define RETRY_NS NS_PER_SECOND
/* A recorder that is asked to stop leaves a long backlog to the next one. */
#define CLOSING_TIMEOUT_NS (3 * NS_PER_SECOND)
#define CHUNKS_PER_TURN 512
#define EVICTIONS_PER_SWEEP 64

static int give_up_draft(struct archive_writer *writer, struct writer_stream *stream, int result)
{
	pthread_mutex_lock(&writer->lock);
	stream_rewind(stream);
	pthread_mutex_unlock(&writer->lock);
	stream->retry_ns = clock_monotonic_ns() + RETRY_NS;
	return result;
}

static int finish_segment(struct archive_writer *writer, struct writer_stream *stream)
{
	int result = stream->visible_rows ? publish_segment(writer, stream) : 0;

	return result ? give_up_draft(writer, stream, result) : 0;
}

/* Nothing more is coming for now, and the next packets may go to another writer. */
static void finish_last_segment(struct archive_writer *writer, struct writer_stream *stream)
{
	if (stream->visible_rows && draft_note_unfinished(stream->draft))
		give_up_draft(writer, stream, -ENOMEM);
	else
		finish_segment(writer, stream);
}

struct pending_chunk {
	struct chunk_row row;
	uint64_t end_ordinal;
	const void *bytes;
	uint32_t length;
	struct chunk_reference reference; /* all zeros if it is not in the buffer */
};

static int index_chunk(struct archive_writer *writer, struct writer_stream *stream,
		       const struct pending_chunk *chunk)
{
	struct draft *draft = stream->draft ? stream->draft : draft_create();
	struct chunk_reference reference = chunk->reference;
	bool wants_names;
	int result;

	pthread_mutex_lock(&writer->lock);
	wants_names = stream->note.keys >> KEY_NAME & 1;
	pthread_mutex_unlock(&writer->lock);
	result = draft ? draft_want_names(draft, wants_names) : -ENOMEM;
	if (!result)
		result = draft_add(draft, &chunk->row, chunk->bytes, chunk->length);
	pthread_mutex_lock(&writer->lock);
	stream->draft = draft;
	if (!result) {
		if (!stream->visible_rows) {
			stream->draft_ordinal = stream->next_ordinal;
			stream->draft_started_ns = clock_monotonic_ns();
		}
		/* Views take a reference to mean that the tree has all the chunk's leaves. */
		if (writer->live)
			result = draft_refer_to_chunk(draft, stream->id, reference,
						      writer->buffer_tree);
		stream->references[stream->visible_rows++] = reference;
		stream->next_ordinal = chunk->end_ordinal;
		stream->last_chunk = chunk->row.handle;
	}
	if (result)
		stream_rewind(stream);
	pthread_mutex_unlock(&writer->lock);
	if (result)
		return give_up_draft(writer, stream, result);
	return draft_is_full(draft) ? finish_segment(writer, stream) : 0;
}

/* Damage gets a row too, so that searches go on reporting it. */
static int index_record(struct archive_writer *writer, struct writer_stream *stream,
			const struct streamfs_record *record, const void *bytes)
{
	struct pending_chunk chunk = { .row.handle = record->handle,
				       .bytes = bytes,
				       .length = record->length };
	struct chunk_reader reader;

	if (bytes && !draft_describe_chunk(bytes, record->length, &chunk.row) &&
	    !chunk_open(&reader, bytes, record->length) &&
	    reader.header.ordinal >= stream->next_ordinal) {
		chunk.end_ordinal = reader.header.ordinal + 1;
	} else {
		int64_t first = MIN(MAX(record->min_time, 0), PACKET_MAX_TIME);
		int64_t last = MIN(MAX(record->max_time, first), PACKET_MAX_TIME);

		chunk.row = (struct chunk_row){ .handle = stream->last_chunk,
						.totals = { first, last, 0, 0 },
						.gap_cause = GAP_DAMAGED };
		chunk.end_ordinal = stream->next_ordinal;
	}
	return index_chunk(writer, stream, &chunk);
}

/* Returns 1 if there is more to read. It stops only after a chunk that it can resume from. */
static int read_back(struct archive_writer *writer, struct writer_stream *stream)
{
	struct streamfs_selection selection = { .stream = stream->id,
						.lane = LANE_DATA,
						.from = INT64_MIN,
						.to = INT64_MAX,
						.after = stream->last_chunk,
						.payloads = true };
	uint64_t goal = stream->next_ordinal + CHUNKS_PER_TURN;
	struct streamfs_cursor *cursor;
	int result = streamfs_cursor_open(writer->reader, &selection, &cursor, NULL);

	if (result)
		return result;
	while (!result) {
		struct streamfs_record record;
		const void *bytes = NULL;
		int found = streamfs_cursor_next(cursor, &record, &bytes, NULL);

		if (found == -ESTALE)
			continue;
		if (found <= 0 && found != -EBADMSG) {
			result = found;
			break;
		}
		result = index_record(writer, stream, &record, found > 0 ? bytes : NULL);
		if (!result && stream->next_ordinal >= goal)
			result = 1;
	}
	streamfs_cursor_close(cursor);
	return result;
}

static void catch_up(struct archive_writer *writer, struct writer_stream *stream)
{
	struct streamfs_stream stored;
	int result = streamfs_stream_find(writer->volume, stream->settings.name, &stored);

	if (!result)
		result = streamfs_reader_refresh(writer->reader, NULL);
	if (!result)
		result = read_back(writer, stream);
	if (result < 0)
		stream->retry_ns = clock_monotonic_ns() + RETRY_NS;
	if (result)
		return;
	pthread_mutex_lock(&writer->lock);
	/* What the walk did not find is overwritten or damaged. */
	if (stream->next_ordinal < stored.lanes[LANE_DATA].records) {
		stream->next_ordinal = stored.lanes[LANE_DATA].records;
		stream->last_chunk = stored.lanes[LANE_DATA].last;
	}
	/* Newer chunks are in the queue, unless it has missed one. */
	uint64_t expected = stream->next_ordinal;

	for (uint64_t i = writer->buffer.queued; i < writer->buffer.next; i++) {
		const struct buffered_chunk *chunk = buffer_at(&writer->buffer, i);

		expected += chunk->stream == stream->id && chunk->ordinal == expected;
	}
	stream->behind = expected < stream->stored_chunks;
	pthread_mutex_unlock(&writer->lock);
}

static bool has_lapsed(void *buffer, struct chunk_reference reference)
{
	return !buffer_follow(buffer, reference);
}

/* This and the functions below need the lock, and release it while they work. */
static void drain_queue(struct archive_writer *writer)
{
	struct chunk_buffer *buffer = &writer->buffer;

	for (uint64_t end = buffer->next; buffer->queued < end; buffer->queued++) {
		const struct buffered_chunk *chunk = buffer_at(buffer, buffer->queued);
		struct writer_stream *stream = writer_stream_with_id(writer, chunk->stream);

		if (stream && chunk->ordinal > stream->next_ordinal)
			stream->behind = true;
		if (stream && chunk->ordinal == stream->next_ordinal) {
			struct pending_chunk pending = { chunk->row, chunk->ordinal + 1,
							 buffer_bytes(buffer, chunk), chunk->length,
							 buffer_reference(buffer->queued) };

			pthread_mutex_unlock(&writer->lock);
			index_chunk(writer, stream, &pending);
			pthread_mutex_lock(&writer->lock);
		}
		if (buffer_backlog(buffer) < 70)
			pthread_cond_broadcast(&writer->drained);
	}
	pthread_cond_broadcast(&writer->drained);
	if (buffer->oldest - writer->swept >= EVICTIONS_PER_SWEEP) {
		writer->swept = buffer->oldest;
		tree_sweep(writer->buffer_tree, has_lapsed, buffer);
	}
}

static void start_afresh(struct writer_stream *stream)
{
	stream->wants_reindex = false;
	stream->entries.size = 0;
	stream->retry_ns = 0;
	slab_draft_clear(&stream->slab);
	stream_rewind(stream);
}

/* Returns whether the stream has more work that can be done at once. */
static bool service_stream(struct archive_writer *writer, struct writer_stream *stream)
{
	uint64_t now = clock_monotonic_ns();

	if (stream->wants_reindex)
		start_afresh(stream);

	bool read = stream->behind && now >= stream->retry_ns;
	bool ended = stream->wants_segment && stream->next_ordinal >= stream->stored_chunks;

	stream->wants_segment &= !ended;
	pthread_mutex_unlock(&writer->lock);
	if (ended)
		finish_last_segment(writer, stream);
	else if (now - stream->draft_started_ns >= SEGMENT_MAX_AGE_NS)
		finish_segment(writer, stream);
	if (stream->slab.count && clock_monotonic_ns() - stream->slab_started_ns >= SLAB_MAX_AGE_NS)
		publish_slab(writer, stream);
	if (now - stream->catalog_stored_ns >= CATALOG_INTERVAL_NS)
		publish_catalog(writer, stream);
	if (read)
		catch_up(writer, stream);
	pthread_mutex_lock(&writer->lock);
	if (!stream->feed && !stream->visible_rows) {
		draft_destroy(stream->draft);
		stream->draft = NULL;
	}
	return stream->wants_reindex || (stream->behind && now >= stream->retry_ns);
}

static bool service_streams(struct archive_writer *writer)
{
	bool busy = false;

	for (struct writer_stream **link = &writer->streams; *link;) {
		struct writer_stream *stream = *link;

		if (stream->removed) {
			*link = stream->next;
			stream_free(stream);
			continue;
		}
		busy |= service_stream(writer, stream);
		link = &stream->next;
	}
	return busy;
}

void *indexer_run(void *context)
{
	struct archive_writer *writer = context;

	pthread_mutex_lock(&writer->lock);
	for (;;) {
		uint64_t closing_ns = writer->closing_ns;

		drain_queue(writer);

		bool busy = service_streams(writer);
		uint64_t now = clock_monotonic_ns();

		if (closing_ns &&
		    (!busy || (writer->live && now - closing_ns > CLOSING_TIMEOUT_NS)))
			break;
		if (!busy && !writer->closing_ns && !buffer_backlog(&writer->buffer)) {
			struct timespec until = { (time_t)((now + IDLE_NS) / NS_PER_SECOND),
						  (long)((now + IDLE_NS) % NS_PER_SECOND) };

			pthread_cond_clockwait(&writer->work, &writer->lock, CLOCK_MONOTONIC,
					       &until);
		}
	}
	pthread_mutex_unlock(&writer->lock);
	for (struct writer_stream *stream = writer->streams; stream; stream = stream->next) {
		finish_last_segment(writer, stream);
		publish_slab(writer, stream);
		publish_catalog(writer, stream);
	}
	return NULL;
}
