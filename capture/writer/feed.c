/* Packs one stream's packets into chunks, straight into the buffers that go to the volume. */
#include "capture/writer/state.h"
#include "common/clock.h"
#include "common/macros.h"

#define CHUNK_MAX_BYTES (256U << 10)
/* Less room than this at the end of a block is not worth a chunk's row in the index. */
#define CHUNK_LEAST_ROOM 2048U
#define CHUNK_MAX_AGE_NS (200 * NS_PER_MS)
/*
 * The indexer is woken for about a segment at once, since its tables leave the processor's caches
 * while it sleeps. It also looks in by itself.
 */
#define WAKING_BACKLOG 12
#define PREFETCH_DISTANCE 1024
/* Each change of the note costs a commit, which an idle recorder would not need otherwise. */
#define NOTE_INTERVAL_NS (500 * NS_PER_MS)
/* Of the indexer's backlog, in per cent. */
#define BUSY_BACKLOG 40

static void tally_add(struct tally *tally, const struct totals *more)
{
	tally->min_time = tally->packets ? MIN(tally->min_time, more->min_time) : more->min_time;
	tally->max_time = MAX(tally->max_time, more->max_time);
	tally->packets += more->packets;
}

static int check_stream(const struct archive_feed *feed, struct error *error)
{
	const char *name = feed->stream->settings.name;
	bool held = feed->stream->note.flags & NOTE_HELD;

	if (feed->stream->feed)
		return error_set(error, -EBUSY, "stream '%s' is already being recorded", name);
	if (held && !feed->is_case)
		return error_set(
			error, -EEXIST,
			"'%s' is a case, which only 'hyperion hold' adds to; name another stream",
			name);
	if (!held && feed->is_case)
		return error_set(error, -EEXIST, "'%s' is a stream; give the case another name",
				 name);
	return 0;
}

/* Needs the lock. */
static int take_stream(struct archive_feed *feed, const char *name, uint64_t case_bytes,
		       struct error *error)
{
	struct archive_writer *writer = feed->writer;
	struct archive_stream_change added = { .name = name,
					       .has_guarantee = feed->is_case,
					       .guarantee = case_bytes + writer->info.block_size };
	int result;

	feed->stream = writer_stream_named(writer, name);
	if (feed->stream) {
		result = check_stream(feed, error);
		if (!result)
			result = writer_cover_case(writer, feed->stream, case_bytes, false, error);
		return result;
	}
	result = writer_add_stream(writer, &added, &feed->stream, error);
	if (!result && feed->is_case) {
		feed->stream->note.flags = NOTE_HELD;
		writer_store_note(writer, feed->stream);
	}
	return result;
}

static int open_feed(const struct archive_feed *settings, const char *name, uint64_t case_bytes,
		     struct archive_feed **opened, struct error *error)
{
	struct archive_feed *feed = malloc(sizeof(*feed));
	int result;

	if (!feed)
		return no_memory(error);
	*feed = *settings;
	pthread_mutex_lock(&feed->writer->lock);
	result = take_stream(feed, name, case_bytes, error);
	if (!result)
		feed->stream->feed = *opened = feed;
	pthread_mutex_unlock(&feed->writer->lock);
	if (result)
		free(feed);
	return result;
}

int archive_feed_open(struct archive_writer *writer, const char *name, struct archive_feed **opened,
		      struct error *error)
{
	return open_feed(&(struct archive_feed){ .writer = writer }, name, 0, opened, error);
}

int archive_feed_open_case(struct archive_writer *writer, const char *name, uint64_t bytes,
			   struct archive_feed **opened, struct error *error)
{
	return open_feed(&(struct archive_feed){ .writer = writer, .is_case = true }, name, bytes,
			 opened, error);
}

bool archive_writer_is_busy(struct archive_writer *writer)
{
	struct streamfs_writer_status status;

	if (!writer->live)
		return false;
	pthread_mutex_lock(&writer->lock);

	bool lags = buffer_backlog(&writer->buffer) >= BUSY_BACKLOG;

	pthread_mutex_unlock(&writer->lock);
	streamfs_writer_status(writer->volume, &status);
	return lags || !status.online || status.congested ||
	       status.buffered_bytes > status.buffer_size / 4;
}

static int reserve_chunk(struct archive_feed *feed, uint32_t least, void **chunk, uint32_t *room)
{
	struct archive_writer *writer = feed->writer;
	int result = 0;

	if (feed->is_case) {
		pthread_mutex_lock(&writer->lock);
		result = writer_cover_case(writer, feed->stream, 0, false, NULL);
		pthread_mutex_unlock(&writer->lock);
	}
	if (result)
		return result;
	return streamfs_reserve(writer->volume, feed->stream->id, LANE_DATA, least, chunk, room);
}

/* Appends the reserved chunk and queues it for the indexer. Needs the lock. */
static void store(struct archive_feed *feed, uint8_t *chunk, uint32_t length, struct chunk_row row)
{
	struct archive_writer *writer = feed->writer;
	struct writer_stream *stream = feed->stream;
	struct chunk_header header = { .version = ARCHIVE_VERSION,
				       .gap_cause = row.gap_cause,
				       .ordinal = stream->stored_chunks,
				       .min_time = row.totals.min_time,
				       .max_time = row.totals.max_time,
				       .packets = row.totals.packets };
	struct streamfs_record record = { .length = length,
					  .type = RECORD_CHUNK,
					  .min_time = header.min_time,
					  .max_time = header.max_time };

	memcpy(chunk, &header, sizeof(header));
	/* The room is reserved, so this fails only with the whole writer, whose close says so. */
	if (streamfs_append(writer->volume, stream->id, LANE_DATA, &record))
		return;
	row.handle = record.handle;
	stream->stored_chunks++;
	if (feed->is_case && !row.gap_cause) {
		tally_add(&stream->note.held, &row.totals);
		writer_store_note(writer, stream);
	}
	if (!buffer_add(&writer->buffer,
			&(struct buffered_chunk){ .length = length,
						  .stream = stream->id,
						  .ordinal = header.ordinal,
						  .row = row },
			chunk))
		stream->behind = true;
	if (buffer_backlog(&writer->buffer) >= WAKING_BACKLOG)
		pthread_cond_signal(&writer->work);
}

static void lock_for_storing(struct archive_writer *writer)
{
	/* Below this the longest chunk fits, even if the end of the buffer has to be skipped. */
	const unsigned int full = 90;

	pthread_mutex_lock(&writer->lock);
	while (!writer->live && buffer_backlog(&writer->buffer) >= full)
		pthread_cond_wait(&writer->drained, &writer->lock);
}

static void close_chunk(struct archive_feed *feed)
{
	if (!feed->limit)
		return;
	lock_for_storing(feed->writer);
	store(feed, feed->chunk, feed->length, (struct chunk_row){ .totals = feed->totals });
	atomic_store_explicit(&feed->visible, 0, memory_order_relaxed);
	feed->length = feed->limit = 0;
	pthread_mutex_unlock(&feed->writer->lock);
}

static int open_chunk(struct archive_feed *feed, uint32_t space)
{
	uint32_t least = sizeof(struct chunk_header) + space;
	uint32_t room;
	void *chunk;
	int result = reserve_chunk(feed, MAX(least, CHUNK_LEAST_ROOM), &chunk, &room);

	if (result)
		return result;
	/* Enough of a header for views, which may read the chunk before it is closed. */
	memcpy(chunk, &(struct chunk_header){ .version = ARCHIVE_VERSION },
	       sizeof(struct chunk_header));
	feed->chunk = chunk;
	feed->length = sizeof(struct chunk_header);
	feed->limit = MIN(room, MAX(least, CHUNK_MAX_BYTES));
	feed->context = CHUNK_START;
	feed->totals = TOTALS_EMPTY;
	feed->opened_ns = clock_monotonic_ns();
	return 0;
}

static void note_link_type(struct archive_feed *feed, uint16_t link_type)
{
	struct stream_note *note = &feed->stream->note;
	uint32_t known = 0;

	pthread_mutex_lock(&feed->writer->lock);
	while (known < note->link_type_count && note->link_types[known] != link_type)
		known++;
	if (known == note->link_type_count && known < NOTE_LINK_TYPES) {
		note->link_types[note->link_type_count++] = link_type;
		writer_store_note(feed->writer, feed->stream);
	}
	pthread_mutex_unlock(&feed->writer->lock);
}

static __attribute__((noinline)) int prepare_for(struct archive_feed *feed,
						 const struct packet *packet)
{
	if (packet->captured_length > PACKET_MAX_LENGTH)
		return -EMSGSIZE;
	if ((uint64_t)packet->time > PACKET_MAX_TIME)
		return -EINVAL;
	if (chunk_space_needed(packet) > feed->limit - feed->length) {
		int result;

		close_chunk(feed);
		result = open_chunk(feed, chunk_space_needed(packet));
		if (result)
			return result;
	}
	note_link_type(feed, packet->link_type);
	return 0;
}

static inline bool fits(const struct packet *packet, uint32_t room,
			const struct chunk_context *context)
{
	return (uint64_t)packet->captured_length + sizeof(struct long_packet_header) <= room &&
	       packet->link_type == context->link_type && (uint64_t)packet->time <= PACKET_MAX_TIME;
}

/* Puts the first packet, for which the chunk is prepared, and as many more as fit. */
__attribute__((always_inline)) static inline size_t
put_packets(struct archive_feed *feed, const struct packet *packets, size_t count)
{
	/* Copies, which the stores into the chunk cannot be taken to change. */
	struct chunk_context context = feed->context;
	struct totals totals = feed->totals;
	uint8_t *next = feed->chunk + feed->length;
	const uint8_t *end = feed->chunk + feed->limit;
	size_t put = 0;

	count = MIN(count, CHUNK_MAX_PACKETS - totals.packets);
	do {
		const struct packet *packet = &packets[put];

		/* The device has just read this memory, so it is in no cache. */
		__builtin_prefetch(next + PREFETCH_DISTANCE, 1);
		__builtin_prefetch(next + PREFETCH_DISTANCE + 64, 1);
		totals_add(&totals,
			   &(struct totals){ packet->time, packet->time, 1, packet->wire_length });
		next += chunk_put(next, &context, packet);
		put++;
	} while (put < count && fits(&packets[put], end - next, &context));
	feed->context = context;
	feed->totals = totals;
	feed->length = next - feed->chunk;
	atomic_store_explicit(&feed->visible, feed->length, memory_order_release);
	if (totals.packets == CHUNK_MAX_PACKETS)
		close_chunk(feed);
	return put;
}

int archive_feed_add(struct archive_feed *feed, const struct packet *packet)
{
	int result = fits(packet, feed->limit - feed->length, &feed->context)
			     ? 0
			     : prepare_for(feed, packet);

	if (!result)
		put_packets(feed, packet, 1);
	return result;
}

int archive_feed_add_some(struct archive_feed *feed, const struct packet *packets, size_t count)
{
	int result = fits(packets, feed->limit - feed->length, &feed->context)
			     ? 0
			     : prepare_for(feed, packets);

	return result ? result : (int)put_packets(feed, packets, count);
}

static void store_gaps(struct archive_feed *feed)
{
	for (int i = 0; i < RECORDED_GAP_CAUSES; i++) {
		uint32_t room;
		void *chunk;

		if (!feed->gaps[i].gap_cause)
			continue;
		close_chunk(feed);
		if (reserve_chunk(feed, sizeof(struct chunk_header), &chunk, &room))
			return;
		lock_for_storing(feed->writer);
		store(feed, chunk, sizeof(struct chunk_header), feed->gaps[i]);
		feed->gaps[i].gap_cause = 0;
		pthread_mutex_unlock(&feed->writer->lock);
		feed->gaps_stored_ns = clock_monotonic_ns();
	}
}

void archive_feed_tick(struct archive_feed *feed)
{
	uint64_t now = clock_monotonic_ns();

	if (now - feed->opened_ns >= CHUNK_MAX_AGE_NS)
		close_chunk(feed);
	if (now - feed->gaps_stored_ns >= CHUNK_MAX_AGE_NS)
		store_gaps(feed);
	if (feed->note_changed && now - feed->note_stored_ns >= NOTE_INTERVAL_NS)
		feed_store_note(feed, false);
}

void archive_feed_gap(struct archive_feed *feed, enum archive_gap_cause cause, int64_t first,
		      int64_t last, uint64_t packets)
{
	struct totals missed = { MIN(MAX(MIN(first, last), 0), PACKET_MAX_TIME),
				 MIN(MAX(MAX(first, last), 0), PACKET_MAX_TIME), packets, 0 };

	/* These go on all the time, and a segment with a gap is never passed over by a query. */
	if (packets && (cause == GAP_CUTOFF || cause == GAP_DUPLICATE)) {
		struct stream_note *note = &feed->stream->note;

		pthread_mutex_lock(&feed->writer->lock);
		tally_add(cause == GAP_CUTOFF ? &note->cut_off : &note->duplicates, &missed);
		pthread_mutex_unlock(&feed->writer->lock);
		feed->note_changed = true;
		return;
	}
	if (cause < 1 || cause > RECORDED_GAP_CAUSES || cause == GAP_OVERWRITTEN ||
	    cause == GAP_DAMAGED || cause == GAP_EXPIRED)
		return;

	struct chunk_row *gap = &feed->gaps[cause - 1];

	pthread_mutex_lock(&feed->writer->lock);
	if (!gap->gap_cause)
		*gap = (struct chunk_row){ .totals = TOTALS_EMPTY, .gap_cause = cause };
	totals_add(&gap->totals, &missed);
	pthread_mutex_unlock(&feed->writer->lock);
}

const char *archive_gap_cause_name(uint32_t cause)
{
	static const char *const names[] = {
		[GAP_KERNEL] = "kernel",	   [GAP_INTERFACE] = "interface",
		[GAP_BUFFER] = "buffer",	   [GAP_TOO_LARGE] = "too-large",
		[GAP_OVERWRITTEN] = "overwritten", [GAP_DAMAGED] = "damaged",
		[GAP_LINK_DOWN] = "interface",	   [GAP_NOT_RECORDED] = "not-recorded",
		[GAP_EXPIRED] = "expired",	   [GAP_CUTOFF] = "cutoff",
		[GAP_DUPLICATE] = "duplicate",
	};

	return cause && cause < ARRAY_LENGTH(names) ? names[cause] : "unknown";
}

bool feed_has_waiting_gap(const struct archive_feed *feed)
{
	for (int i = 0; i < RECORDED_GAP_CAUSES; i++)
		if (feed->gaps[i].gap_cause)
			return true;
	return false;
}

bool archive_feed_flush(struct archive_feed *feed)
{
	close_chunk(feed);
	store_gaps(feed);
	return !feed_has_waiting_gap(feed);
}

void archive_feed_close(struct archive_feed *feed)
{
	const int timeout_ms = 5000;
	struct archive_writer *writer = feed->writer;

	/* A full buffer is just when there is a gap to tell of. */
	if (!archive_feed_flush(feed) && !streamfs_sync(writer->volume, timeout_ms, NULL))
		store_gaps(feed);
	if (feed->heard || feed->note_changed)
		feed_store_note(feed, true);
	pthread_mutex_lock(&writer->lock);
	writer_cover_case(writer, feed->stream, 0, true, NULL);
	feed->stream->feed = NULL;
	feed->stream->wants_segment = true;
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	free(feed);
}
