/* The writer's list of streams: loading, adding, changing and removing them. */
#include "capture/index/catalog.h"
#include "capture/writer/state.h"
#include "initiator-tools/libdss/dss.h"

static const char name_characters[] =
	"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:@+~";

struct writer_stream *writer_stream_named(const struct archive_writer *writer, const char *name)
{
	struct writer_stream *stream = writer->streams;

	while (stream && (stream->removed || strcmp(stream->settings.name, name) != 0))
		stream = stream->next;
	return stream;
}

struct writer_stream *writer_stream_with_id(const struct archive_writer *writer, uint32_t id)
{
	struct writer_stream *stream = writer->streams;

	while (stream && (stream->removed || stream->id != id))
		stream = stream->next;
	return stream;
}

int writer_store_note(struct archive_writer *writer, struct writer_stream *stream)
{
	memcpy(stream->settings.note, &stream->note, sizeof(stream->note));
	return streamfs_stream_change(writer->volume, stream->id, &stream->settings, NULL);
}

int writer_cover_case(struct archive_writer *writer, struct writer_stream *stream, uint64_t more,
		      bool exactly, struct error *error)
{
	struct streamfs_stream_settings settings = stream->settings;
	struct streamfs_stream stored;
	int result;

	if (!(stream->note.flags & NOTE_HELD) || stream->removed ||
	    streamfs_stream_find(writer->volume, settings.name, &stored))
		return 0;
	/* StreamFS protects a further block for each lane, in case both open one at once. */
	settings.guarantee = stored.held_bytes + more + writer->info.block_size;
	if (settings.guarantee <= stream->settings.guarantee && !exactly)
		return 0;
	result = streamfs_stream_change(writer->volume, stream->id, &settings, error);
	if (!result)
		stream->settings = settings;
	return result;
}

void stream_rewind(struct writer_stream *stream)
{
	struct index_entry *entries = stream->entries.data;
	size_t count = ARRAY_COUNT(&stream->entries, *entries);

	draft_destroy(stream->draft);
	stream->draft = NULL;
	stream->visible_rows = 0;
	stream->next_ordinal = count ? entries[count - 1].end_ordinal : 0;
	stream->last_chunk = count ? entries[count - 1].last_chunk : (struct streamfs_handle){ 0 };
	stream->behind = stream->next_ordinal < stream->stored_chunks;
}

void stream_free(struct writer_stream *stream)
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

int archive_check_stream_name(const char *name, struct error *error)
{
	if (*name && strlen(name) < STREAMFS_NAME_SIZE && !name[strspn(name, name_characters)])
		return 0;
	return error_set(error, -EINVAL,
			 "'%.80s' cannot name a stream; use 1 to %d letters, digits and -_.:@+~",
			 name, STREAMFS_NAME_SIZE - 1);
}

bool archive_stream_is_part_of(const char *name, const char *whole, size_t length)
{
	return !strncmp(name, whole, length) &&
	       (!name[length] || name[length] == ARCHIVE_PART_MARK);
}

int writer_add_stream(struct archive_writer *writer, const struct archive_stream_change *change,
		      struct writer_stream **added, struct error *error)
{
	size_t length = strlen(change->name);
	struct writer_stream *stream;
	int result;

	if (archive_check_stream_name(change->name, error))
		return -EINVAL;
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

static int set_stream(struct archive_writer *writer, struct writer_stream *stream,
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

static bool is_held(const struct writer_stream *stream)
{
	return stream && stream->note.flags & NOTE_HELD;
}

/* A query for a stream finds its parts too, so they go with it. A case stands alone. */
static bool goes_with(const struct writer_stream *part, const struct writer_stream *whole)
{
	const char *name = whole->settings.name;

	return part == whole ||
	       (!part->removed && !is_held(part) && !is_held(whole) &&
		archive_stream_is_part_of(part->settings.name, name, strlen(name)));
}

static int remove_stream(struct archive_writer *writer, const struct writer_stream *whole,
			 struct error *error)
{
	struct writer_stream *part;
	int result = 0;

	for (part = writer->streams; part; part = part->next)
		if (part->feed && goes_with(part, whole))
			return error_set(
				error, -EBUSY,
				"stream '%s' is being recorded; take its interface out of the recorder's configuration first, or wait for its import to end",
				part->settings.name);
	for (part = writer->streams; part && !result; part = part->next)
		if (goes_with(part, whole)) {
			result = streamfs_stream_remove(writer->volume, part->id, error);
			part->removed = !result;
		}
	return result;
}

int archive_writer_change_stream(struct archive_writer *writer,
				 const struct archive_stream_change *change, struct error *error)
{
	bool may_add = change->action == STREAM_ADD || change->action == STREAM_ADD_OR_SET;
	struct writer_stream *stream;
	int result;

	pthread_mutex_lock(&writer->node_lock);
	pthread_mutex_lock(&writer->lock);
	stream = writer_stream_named(writer, change->name);
	if (may_add && (!stream || change->action == STREAM_ADD))
		result = writer_add_stream(writer, change, &stream, error);
	else if (change->action == STREAM_RELEASE && !is_held(stream))
		result = error_set(error, -ENOENT,
				   "there is no case '%.80s'; 'hyperion hold --cases' names them",
				   change->name);
	else if (!stream)
		result = error_set(error, -ENOENT,
				   "there is no stream '%.80s'; 'hyperion stream list' names them",
				   change->name);
	else if (is_held(stream) && (change->action == STREAM_REMOVE || change->has_guarantee ||
				     change->action == STREAM_ADD_OR_SET))
		result = error_set(error, -EPERM,
				   "'%s' is a held case; 'hyperion hold --release' ends that",
				   change->name);
	else if (change->action == STREAM_REMOVE || change->action == STREAM_RELEASE)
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
	struct writer_stream *stream = calloc(1, sizeof(*stream));
	int result = 0;

	if (!stream)
		return no_memory(error);
	stream->next = writer->streams;
	writer->streams = stream;
	stream->id = stored->id;
	stream->settings = stored->settings;
	stream->note = *note;
	/* Whoever was listening has died. */
	stream->note.flags &= ~NOTE_LINK_DOWN;
	/* Stored with the note's next change, so that the last release stops reading the stream. */
	stream->note.version = ARCHIVE_VERSION;
	if (note->version == 1 && note->keys == KEYS_OF_VERSION_1)
		stream->note.keys = KEYS_ALL;
	stream->stored_chunks = stored->lanes[LANE_DATA].records;
	if (streamfs_handle_is_set(note->catalog))
		result = catalog_read(writer->reader, note->catalog, LEVELS, &stream->entries,
				      error);
	stream_rewind(stream);
	/* Without its catalog a stream is simply indexed afresh. */
	return result == -ESTALE || result == -EBADMSG ? 0 : result;
}

int writer_load_streams(struct archive_writer *writer, struct error *error)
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
