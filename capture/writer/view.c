#include "capture/writer/view.h"

#include "capture/index/catalog.h"
#include "capture/writer/state.h"

struct description {
	const struct writer_stream *stream;
	struct stream_view *view;
	uint8_t row_of_slot[BUFFER_SLOTS];
};

static bool is_own_branch(void *context, const struct tree_path *path, unsigned int known)
{
	const struct description *description = context;

	return !(known & PART_STREAM) || path->stream == description->stream->id;
}

static int describe_leaf(void *context, const struct tree_item *item)
{
	const struct description *description = context;
	struct stream_view *view = description->view;
	unsigned int row = description->row_of_slot[item->reference.slot];
	struct tree_item described = *item;

	if (!members_has(view->described, row) ||
	    description->stream->references[row].generation != item->reference.generation)
		return 0;
	described.chunks = members_only(row);
	return tree_add(view->recent_paths, &described);
}

/* Turns the weak references that still hold into descriptors, which need no lock. */
static int describe_recent(const struct archive_writer *writer, const struct writer_stream *stream,
			   struct stream_view *view)
{
	struct description description = { .stream = stream, .view = view };

	for (unsigned int row = 0; row < stream->visible_rows; row++) {
		if (!buffer_follow(&writer->buffer, stream->references[row]))
			continue;
		description.row_of_slot[stream->references[row].slot] = row;
		members_add(&view->described, row);
	}
	view->recent_paths = tree_create(&tree_standard_indexer, LEAVES_DESCRIPTORS);
	if (!view->recent_paths)
		return -ENOMEM;
	return tree_walk(writer->buffer_tree,
			 &(struct tree_visitor){ is_own_branch, describe_leaf, &description });
}

static bool add_recent(struct stream_view *view, const struct chunk_row *row,
		       struct chunk_reference reference)
{
	return array_append(&view->recent, &(struct recent_chunk){ *row, reference },
			    sizeof(struct recent_chunk));
}

static int copy_feed(const struct archive_feed *feed, struct stream_view *view)
{
	uint32_t length = atomic_load_explicit(&feed->visible, memory_order_acquire);

	for (int i = 0; i < RECORDED_GAP_CAUSES; i++)
		if (feed->gaps[i].gap_cause &&
		    !add_recent(view, &feed->gaps[i], (struct chunk_reference){ 0 }))
			return -ENOMEM;
	return !length || array_append(&view->open_chunk, feed->chunk, length) ? 0 : -ENOMEM;
}

static int copy_stream(const struct archive_writer *writer, const struct writer_stream *stream,
		       struct stream_view *view)
{
	uint64_t ordinal = stream->next_ordinal;

	view->stream.id = stream->id;
	view->note = stream->note;
	view->is_heard = stream->feed &&
			 (stream->note.flags & (NOTE_RECORDING | NOTE_LINK_DOWN)) == NOTE_RECORDING;
	view->loaded = true;
	view->end_ordinal = stream->stored_chunks;
	view->rest_after = stream->last_chunk;
	if (!array_append(&view->entries, stream->entries.data, stream->entries.size))
		return -ENOMEM;
	for (unsigned int row = 0; row < stream->visible_rows; row++)
		if (!add_recent(view, &stream->draft->rows[row], stream->references[row]))
			return -ENOMEM;
	for (uint64_t i = writer->buffer.queued; i < writer->buffer.next; i++) {
		const struct buffered_chunk *chunk = buffer_at(&writer->buffer, i);

		if (chunk->stream != stream->id || chunk->ordinal != ordinal)
			continue;
		if (!add_recent(view, &chunk->row, buffer_reference(i)))
			return -ENOMEM;
		view->rest_after = chunk->row.handle;
		ordinal++;
	}
	view->has_rest = ordinal < view->end_ordinal;
	if (writer->live && describe_recent(writer, stream, view))
		return -ENOMEM;
	return stream->feed ? copy_feed(stream->feed, view) : 0;
}

static int copy_writer(struct archive_view *view, struct stream_view *copies, unsigned int *count)
{
	int result = 0;

	pthread_mutex_lock(&view->writer->lock);
	for (const struct writer_stream *stream = view->writer->streams; stream && !result;
	     stream = stream->next)
		if (!stream->removed)
			result = copy_stream(view->writer, stream, &copies[(*count)++]);
	pthread_mutex_unlock(&view->writer->lock);
	for (unsigned int i = 0; i < *count && !result; i++)
		if (copies[i].open_chunk.size)
			result = draft_describe_chunk(copies[i].open_chunk.data,
						      copies[i].open_chunk.size,
						      &copies[i].open_row);
	return result;
}

static void free_streams(struct stream_view *streams, unsigned int count)
{
	for (unsigned int i = 0; i < count; i++) {
		array_free(&streams[i].entries);
		array_free(&streams[i].recent);
		array_free(&streams[i].open_chunk);
		tree_destroy(streams[i].recent_paths);
	}
	free(streams);
}

static void list_streams(struct archive_view *view, struct stream_view *copies, unsigned int count)
{
	struct streamfs_stream stored;

	for (unsigned int i = 0; !streamfs_reader_stream(view->reader, i, &stored); i++) {
		struct stream_view *stream = &view->streams[view->count];
		int result = note_decode(&stored, &stream->note);
		unsigned int copy = 0;

		view->unreadable += result == -ENOTSUP;
		while (copy < count && copies[copy].stream.id != stored.id)
			copy++;
		if (result || (view->writer && copy == count))
			continue;
		if (view->writer) {
			*stream = copies[copy];
			copies[copy] = (struct stream_view){ 0 };
		}
		stream->stream = stored;
		view->count++;
	}
}

int view_open(struct archive_view *view, struct streamfs_reader *reader,
	      struct archive_writer *writer, struct error *error)
{
	struct stream_view *copies = writer ? calloc(STREAMFS_MAX_STREAMS, sizeof(*copies)) : NULL;
	unsigned int count = 0;
	int result;

	*view = (struct archive_view){ .reader = reader, .writer = writer };
	view->streams = calloc(STREAMFS_MAX_STREAMS, sizeof(*view->streams));
	/* The writer comes first, so that the reader knows every chunk that it names. */
	if (!view->streams || (writer && (!copies || copy_writer(view, copies, &count))))
		result = no_memory(error);
	else
		result = streamfs_reader_refresh(reader, error);
	if (!result)
		list_streams(view, copies, count);
	free_streams(copies, count);
	return result;
}

int view_load(struct archive_view *view, struct stream_view *stream, struct error *error)
{
	struct streamfs_handle catalog = stream->note.catalog;
	struct index_entry all = { 0 };
	int result = 0;

	if (stream->loaded)
		return 0;
	if (streamfs_handle_is_set(catalog) && !streamfs_expired(view->reader, catalog))
		result = catalog_read(view->reader, catalog, LEVELS, &stream->entries, error);
	if (result && result != -ESTALE && result != -EBADMSG && result != -ENOTSUP)
		return result;
	if (stream->entries.size)
		all = entries_sum(stream->entries.data, ARRAY_COUNT(&stream->entries, all));
	stream->loaded = true;
	stream->damaged_catalog = result && result != -ESTALE;
	stream->end_ordinal = stream->stream.lanes[LANE_DATA].records;
	stream->rest_after = all.last_chunk;
	stream->has_rest = all.end_ordinal < stream->end_ordinal;
	return 0;
}

void view_close(struct archive_view *view)
{
	free_streams(view->streams, view->count);
	*view = (struct archive_view){ 0 };
}

bool view_copy_chunk(const struct archive_view *view, struct chunk_reference reference, void *bytes,
		     uint32_t length)
{
	struct archive_writer *writer = view->writer;
	const struct buffered_chunk *chunk;

	if (!writer || !reference.generation)
		return false;
	pthread_mutex_lock(&writer->lock);
	chunk = buffer_follow(&writer->buffer, reference);
	if (chunk)
		memcpy(bytes, buffer_bytes(&writer->buffer, chunk), length);
	pthread_mutex_unlock(&writer->lock);
	return chunk;
}

bool view_copy_signature(const struct archive_view *view, const struct stream_view *stream,
			 const struct index_entry *entry, struct top_signature *signature)
{
	const struct writer_stream *owner;
	bool copied = false;

	if (!view->writer)
		return false;
	pthread_mutex_lock(&view->writer->lock);
	owner = writer_stream_with_id(view->writer, stream->stream.id);
	for (unsigned int i = 0; owner && i < owner->slab.count && !copied; i++) {
		const struct top_signature *held = &owner->slab.signatures[i];

		if (memcmp(&owner->slab.entries[i].node, &entry->node, sizeof(entry->node)) != 0)
			continue;
		signature->probes = held->probes;
		signature->width = held->width;
		signature->slices.size = 0;
		copied = array_append(&signature->slices, held->slices.data, held->slices.size);
	}
	pthread_mutex_unlock(&view->writer->lock);
	return copied;
}
