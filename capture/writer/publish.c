/* Stores segments, slabs and catalogs. Runs on the indexer's thread, without the writer's lock. */
#include <unistd.h>

#include "capture/index/catalog.h"
#include "capture/writer/state.h"
#include "common/clock.h"
#include "common/macros.h"

/* So many entries of one level become a catalog, which keeps the newest catalog short. */
#define CATALOG_ENTRIES 32
#define SLAB_MAX_SIZE (8U << 20)
#define RETRY_US 20000

struct destination {
	struct archive_writer *writer;
	struct writer_stream *stream;
	const struct totals *totals;
};

static bool worth_waiting(struct archive_writer *writer)
{
	struct streamfs_writer_status status;
	bool closing;

	pthread_mutex_lock(&writer->lock);
	closing = writer->closing_ns;
	pthread_mutex_unlock(&writer->lock);
	streamfs_writer_status(writer->volume, &status);
	return !closing || status.online;
}

static int put_record(void *context, enum record_type type, const void *bytes, uint32_t least,
		      uint32_t *length, struct streamfs_handle *handle)
{
	const struct destination *to = context;
	struct streamfs_record record = { .type = type,
					  .min_time = to->totals->min_time,
					  .max_time = to->totals->max_time };
	struct archive_writer *writer = to->writer;
	uint32_t room;
	void *place;
	int result;

	pthread_mutex_lock(&writer->lock);
	result = writer_cover_case(writer, to->stream, 0, false, NULL);
	pthread_mutex_unlock(&writer->lock);
	if (result)
		return result;
	for (;;) {
		pthread_mutex_lock(&writer->node_lock);
		result = streamfs_reserve(writer->volume, to->stream->id, LANE_INDEX, least, &place,
					  &room);
		if (!result) {
			record.length = *length = MIN(*length, room);
			memcpy(place, bytes, record.length);
			result = streamfs_append(writer->volume, to->stream->id, LANE_INDEX,
						 &record);
			*handle = record.handle;
		}
		pthread_mutex_unlock(&writer->node_lock);
		if (result != -ENOBUFS || !worth_waiting(writer))
			return result;
		usleep(RETRY_US);
	}
}

static int store_node(struct archive_writer *writer, struct writer_stream *stream,
		      enum record_type type, const void *bytes, size_t length,
		      struct index_entry *entry)
{
	struct destination to = { writer, stream, &entry->totals };

	return node_write(&(struct node_sink){ put_record, &to }, type, bytes, length,
			  &entry->node);
}

static size_t entry_count(const struct writer_stream *stream)
{
	return ARRAY_COUNT(&stream->entries, struct index_entry);
}

/* Puts one entry in place of the newest `count`. Needs the lock. */
static void replace_newest(struct writer_stream *stream, size_t count,
			   const struct index_entry *entry)
{
	struct index_entry *entries = stream->entries.data;
	size_t kept = entry_count(stream) - count;

	entries[kept] = *entry;
	stream->entries.size = (kept + 1) * sizeof(*entry);
	stream->catalog_changed = true;
}

/* Only while no segment waits for its slab. */
static void fold_entries(struct archive_writer *writer, struct writer_stream *stream)
{
	for (unsigned int level = LEVEL_CATALOG; level < LEVELS; level++) {
		const struct index_entry *entries = stream->entries.data;
		size_t first = entry_count(stream);

		while (first && entries[first - 1].level < level)
			first--;

		size_t count = entry_count(stream) - first;

		if (count < CATALOG_ENTRIES)
			return;

		struct index_entry sum = entries_sum(&entries[first], count);

		sum.level = level;
		if (store_node(writer, stream, RECORD_CATALOG, &entries[first], count * sizeof(sum),
			       &sum))
			return;
		pthread_mutex_lock(&writer->lock);
		replace_newest(stream, count, &sum);
		pthread_mutex_unlock(&writer->lock);
	}
}

void publish_slab(struct archive_writer *writer, struct writer_stream *stream)
{
	struct slab_draft *slab = &stream->slab;
	struct array bytes = { 0 };

	if (!slab->count)
		return;

	struct index_entry sum = entries_sum(slab->entries, slab->count);
	int result = slab_draft_encode(slab, &bytes);

	sum.level = LEVEL_SLAB;
	if (!result)
		result = store_node(writer, stream, RECORD_SLAB, bytes.data, bytes.size, &sum);
	array_free(&bytes);
	pthread_mutex_lock(&writer->lock);
	if (!result)
		replace_newest(stream, slab->count, &sum);
	slab_draft_clear(slab);
	pthread_mutex_unlock(&writer->lock);
}

static struct index_entry describe_draft(const struct writer_stream *stream)
{
	const struct draft *draft = stream->draft;
	struct index_entry entry = { .first_chunk = draft->rows[0].handle,
				     .last_chunk = stream->last_chunk,
				     .first_ordinal = stream->draft_ordinal,
				     .end_ordinal = stream->next_ordinal,
				     .totals = draft->totals,
				     .level = LEVEL_SEGMENT };

	for (unsigned int i = 0; i < draft->chunk_count; i++)
		entry.has_gaps |= draft->rows[i].gap_cause != 0;
	return entry;
}

int publish_segment(struct archive_writer *writer, struct writer_stream *stream)
{
	struct sealer *sealer = &writer->sealer;
	struct index_entry entry = describe_draft(stream);
	struct stream_note note;
	int result;

	if (!stream->slab.count) {
		fold_entries(writer, stream);
		stream->slab_started_ns = clock_monotonic_ns();
	}
	pthread_mutex_lock(&writer->lock);
	note = stream->note;
	pthread_mutex_unlock(&writer->lock);
	result = seal_draft(sealer, stream->draft, note.keys, note.keys_chosen);
	if (!result)
		result = store_node(writer, stream, RECORD_SEGMENT, sealer->node.data,
				    sealer->node.size, &entry);
	if (result)
		return result;

	pthread_mutex_lock(&writer->lock);
	if (array_append(&stream->entries, &entry, sizeof(entry))) {
		stream->visible_rows = 0;
		stream->catalog_changed = true;
		if (slab_draft_add(&stream->slab, &entry, stream->draft, sealer))
			slab_draft_clear(&stream->slab);
	} else {
		result = -ENOMEM;
	}
	pthread_mutex_unlock(&writer->lock);
	if (result)
		return result;
	draft_clear(stream->draft);
	/* On a small volume, a slab must not be mostly about packets that are gone. */
	if (stream->slab.count == MAX_MEMBERS ||
	    stream->slab.size >= MIN(SLAB_MAX_SIZE, writer->info.size / 256))
		publish_slab(writer, stream);
	return 0;
}

static void drop_expired(struct archive_writer *writer, struct writer_stream *stream)
{
	struct index_entry *entries = stream->entries.data;
	size_t count = entry_count(stream);
	size_t gone = 0;

	if (streamfs_reader_refresh(writer->reader, NULL))
		return;
	/* The newest stays, to say where the index ends. */
	while (gone + MAX(stream->slab.count, 1) < count &&
	       entry_is_gone(writer->reader, &entries[gone]))
		gone++;
	pthread_mutex_lock(&writer->lock);
	memmove(entries, entries + gone, (count - gone) * sizeof(*entries));
	stream->entries.size -= gone * sizeof(*entries);
	pthread_mutex_unlock(&writer->lock);
}

void publish_catalog(struct archive_writer *writer, struct writer_stream *stream)
{
	if (!stream->catalog_changed || !stream->entries.size)
		return;
	drop_expired(writer, stream);

	struct index_entry sum = entries_sum(stream->entries.data, entry_count(stream));

	stream->catalog_stored_ns = clock_monotonic_ns();
	if (store_node(writer, stream, RECORD_CATALOG, stream->entries.data, stream->entries.size,
		       &sum))
		return;
	stream->catalog_changed = false;
	pthread_mutex_lock(&writer->lock);
	if (!stream->wants_reindex) {
		stream->note.catalog = sum.node;
		writer_store_note(writer, stream);
	}
	pthread_mutex_unlock(&writer->lock);
}
