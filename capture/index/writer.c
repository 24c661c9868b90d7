/* Opening and closing the writer, and changing its streams. */
#include <signal.h>
#include <stdio.h>

#include "capture/index/catalog.h"
#include "capture/index/writer_state.h"
#include "common/clock.h"
#include "initiator-tools/libdss/dss.h"

/* With a chunk's 200 ms and a tick's 100 ms, this leaves a commit 200 ms to finish. */
#define COMMIT_INTERVAL_MS 500

static const char name_characters[] =
	"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:@+";

struct stream *writer_stream(const struct archive_writer *writer, const char *name)
{
	struct stream *stream = writer->streams;

	while (stream && (stream->removed || strcmp(stream->settings.name, name) != 0))
		stream = stream->next;
	return stream;
}

struct stream *writer_stream_with_id(const struct archive_writer *writer, uint32_t id)
{
	struct stream *stream = writer->streams;

	while (stream && (stream->removed || stream->id != id))
		stream = stream->next;
	return stream;
}

int writer_store_note(struct archive_writer *writer, struct stream *stream)
{
	memcpy(stream->settings.note, &stream->note, sizeof(stream->note));
	return streamfs_stream_change(writer->volume, stream->id, &stream->settings, NULL);
}

void stream_free(struct stream *stream)
{
	array_free(&stream->entries);
	draft_destroy(stream->draft);
	slab_draft_clear(&stream->slab);
	free(stream);
}

static int apply_change(const struct archive_stream_change *change,
			struct streamfs_stream_settings *settings, struct stream_note *note,
			struct error *error)
{
	if (change->keys) {
		note->keys = KEYS_ALL;
		note->keys_chosen = strcasecmp(change->keys, "auto") != 0;
		if (note->keys_chosen && keys_parse(change->keys, &note->keys, error))
			return -EINVAL;
	}
	if (change->has_guarantee)
		settings->guarantee = change->guarantee;
	memcpy(settings->note, note, sizeof(*note));
	return 0;
}

int writer_add_stream(struct archive_writer *writer, const struct archive_stream_change *change,
		      struct stream **added, struct error *error)
{
	size_t length = strlen(change->name);
	struct stream *stream;
	int result;

	if (!length || length >= STREAMFS_NAME_SIZE ||
	    change->name[strspn(change->name, name_characters)])
		return error_set(
			error, -EINVAL,
			"'%.80s' cannot name a stream; use 1 to %d letters, digits and -_.:@+",
			change->name, STREAMFS_NAME_SIZE - 1);
	stream = calloc(1, sizeof(*stream));
	if (!stream)
		return no_memory(error);
	memcpy(stream->settings.name, change->name, length);
	stream->settings.lanes = LANE_COUNT;
	stream->settings.io_class[LANE_DATA] = DSS_SEQUENTIAL;
	stream->settings.io_class[LANE_INDEX] = DSS_RANDOM2;
	stream->note = (struct stream_note){ .magic = ARCHIVE_MAGIC,
					     .version = ARCHIVE_VERSION,
					     .keys = KEYS_ALL };
	result = apply_change(change, &stream->settings, &stream->note, error);
	if (!result)
		result = streamfs_stream_add(writer->volume, &stream->settings, &stream->id, error);
	if (result) {
		free(stream);
		return result;
	}
	stream->next = writer->streams;
	writer->streams = *added = stream;
	return 0;
}

static int set_stream(struct archive_writer *writer, struct stream *stream,
		      const struct archive_stream_change *change, struct error *error)
{
	struct streamfs_stream_settings settings = stream->settings;
	struct stream_note note = stream->note;
	int result;

	if (change->action == STREAM_REINDEX)
		note.catalog = (struct streamfs_handle){ 0 };
	result = apply_change(change, &settings, &note, error);
	if (!result)
		result = streamfs_stream_change(writer->volume, stream->id, &settings, error);
	if (result)
		return result;
	stream->settings = settings;
	stream->note = note;
	stream->wants_reindex |= change->action == STREAM_REINDEX;
	return 0;
}

static int remove_stream(struct archive_writer *writer, struct stream *stream, struct error *error)
{
	int result;

	if (stream->feed)
		return error_set(
			error, -EBUSY,
			"stream '%s' is being recorded; take its interface out of the recorder's configuration first",
			stream->settings.name);
	result = streamfs_stream_remove(writer->volume, stream->id, error);
	stream->removed = !result;
	return result;
}

int archive_writer_change_stream(struct archive_writer *writer,
				 const struct archive_stream_change *change, struct error *error)
{
	bool may_add = change->action == STREAM_ADD || change->action == STREAM_ADD_OR_SET;
	struct stream *stream;
	int result;

	pthread_mutex_lock(&writer->node_lock);
	pthread_mutex_lock(&writer->lock);
	stream = writer_stream(writer, change->name);
	if (may_add && (!stream || change->action == STREAM_ADD))
		result = writer_add_stream(writer, change, &stream, error);
	else if (!stream)
		result = error_set(error, -ENOENT,
				   "there is no stream '%.80s'; 'hyperion stream list' names them",
				   change->name);
	else if (change->action == STREAM_REMOVE)
		result = remove_stream(writer, stream, error);
	else
		result = set_stream(writer, stream, change, error);
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	pthread_mutex_unlock(&writer->node_lock);
	return result;
}

static int load_stream(struct archive_writer *writer, const struct streamfs_stream *stored,
		       const struct stream_note *note, struct error *error)
{
	struct stream *stream = calloc(1, sizeof(*stream));
	int result = 0;

	if (!stream)
		return no_memory(error);
	stream->next = writer->streams;
	writer->streams = stream;
	stream->id = stored->id;
	stream->settings = stored->settings;
	stream->note = *note;
	stream->stored_chunks = stored->lanes[LANE_DATA].records;
	if (streamfs_handle_is_set(note->catalog))
		result = catalog_read(writer->reader, note->catalog, LEVELS, &stream->entries,
				      error);
	if (stream->entries.size) {
		struct index_entry all = entries_sum(
			stream->entries.data, ARRAY_COUNT(&stream->entries, struct index_entry));

		stream->next_ordinal = all.end_ordinal;
		stream->last_chunk = all.last_chunk;
	}
	stream->behind = stream->next_ordinal < stream->stored_chunks;
	/* Without its catalog a stream is simply indexed afresh. */
	return result == -ESTALE || result == -EBADMSG ? 0 : result;
}

static int load_streams(struct archive_writer *writer, struct error *error)
{
	struct streamfs_stream stored;
	int result = streamfs_reader_attach(writer->volume, &writer->reader, error);

	for (unsigned int i = 0; !result && !streamfs_reader_stream(writer->reader, i, &stored);
	     i++) {
		struct stream_note note;

		/* A stream that is not ours keeps its name, so nothing can be added to it. */
		if (!note_decode(&stored, &note))
			result = load_stream(writer, &stored, &note, error);
	}
	return result;
}

static int start_indexer(struct archive_writer *writer, struct error *error)
{
	sigset_t all;
	sigset_t before;
	int result;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	result = -pthread_create(&writer->indexer, NULL, indexer_run, writer);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (result)
		return error_set(error, result, "cannot start the indexer: %s", strerror(-result));
	pthread_setname_np(writer->indexer, "indexer");
	return 0;
}

static int destroy(struct archive_writer *writer, struct error *error)
{
	int result = 0;

	if (writer->reader)
		streamfs_reader_close(writer->reader);
	if (writer->volume)
		result = streamfs_writer_close(writer->volume, error);
	while (writer->streams) {
		struct stream *stream = writer->streams;

		writer->streams = stream->next;
		stream_free(stream);
	}
	sealer_free(&writer->sealer);
	tree_destroy(writer->buffer_tree);
	free(writer->buffer.bytes);
	pthread_cond_destroy(&writer->work);
	pthread_cond_destroy(&writer->room);
	pthread_mutex_destroy(&writer->lock);
	pthread_mutex_destroy(&writer->node_lock);
	free(writer);
	return result;
}

int archive_writer_open(const struct streamfs_location *location,
			const struct streamfs_writer_options *options,
			struct archive_writer **opened, struct error *error)
{
	struct streamfs_writer_options chosen = *options;
	struct archive_writer *writer = calloc(1, sizeof(*writer));
	int result;

	if (!writer)
		return no_memory(error);
	if (!chosen.commit_interval_ms)
		chosen.commit_interval_ms = COMMIT_INTERVAL_MS;
	writer->live = options->live;
	pthread_mutex_init(&writer->lock, NULL);
	pthread_mutex_init(&writer->node_lock, NULL);
	pthread_cond_init(&writer->work, NULL);
	pthread_cond_init(&writer->room, NULL);
	writer->buffer.bytes = malloc(BUFFER_SIZE);
	writer->buffer_tree = tree_create(&tree_standard_indexer, LEAVES_REFERENCES);
	if (writer->buffer.bytes && writer->buffer_tree)
		result = streamfs_writer_open(location, &chosen, &writer->volume, error);
	else
		result = no_memory(error);
	if (!result) {
		streamfs_writer_info(writer->volume, &writer->info);
		result = load_streams(writer, error);
	}
	if (!result)
		result = start_indexer(writer, error);
	if (result)
		destroy(writer, NULL);
	else
		*opened = writer;
	return result;
}

int archive_writer_close(struct archive_writer *writer, struct error *error)
{
	pthread_mutex_lock(&writer->lock);
	writer->closing_ns = clock_monotonic_ns();
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	pthread_join(writer->indexer, NULL);
	return destroy(writer, error);
}

struct streamfs_writer *archive_writer_volume(struct archive_writer *writer)
{
	return writer->volume;
}
