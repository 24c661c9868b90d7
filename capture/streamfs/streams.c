/* The directory of streams, changed while the writer runs. */
#include <inttypes.h>
#include <string.h>

#include "capture/streamfs/writer.h"

static struct layout_stream *stream_named(const struct layout_root *root, const char *name)
{
	for (unsigned int slot = 0; slot < root->slots; slot++) {
		struct layout_stream *stream = root_stream_in_slot(root, slot);

		if (stream && strcmp(stream->name, name) == 0)
			return stream;
	}
	return NULL;
}

static int check_fit(const struct streamfs_writer *writer, const struct layout_stream *stream,
		     const struct streamfs_stream_settings *settings, struct error *error)
{
	const struct layout_label *label = &writer->volume.label;
	uint64_t available = root_unreserved_blocks(label, &writer->root);
	uint64_t overhead = root_reserved_blocks(label, 1, settings->lanes) - 1;

	if (stream)
		available += root_reserved_blocks(label, stream->guarantee, stream->lane_count);
	if (root_reserved_blocks(label, settings->guarantee, settings->lanes) <= available)
		return 0;
	if (!settings->guarantee)
		return error_set(
			error, -ENOSPC,
			"%s has no room for stream '%s'; remove a stream or lower a guarantee",
			volume_name(&writer->volume), settings->name);
	return error_set(error, -ENOSPC,
			 "the guarantee of stream '%s' does not fit %s; ask for at most %" PRIu64
			 "M, or lower another guarantee",
			 settings->name, volume_name(&writer->volume),
			 available > overhead ? (available - overhead) * label->block_size >> 20
					      : 0);
}

static int check_settings(const struct streamfs_writer *writer, const struct layout_stream *stream,
			  const struct streamfs_stream_settings *settings, struct error *error)
{
	if (writer->status.failure) {
		if (error)
			*error = writer->status.problem;
		return writer->status.failure;
	}
	if (!settings->name[0] || !memchr(settings->name, 0, sizeof(settings->name)))
		return error_set(error, -EINVAL, "a stream's name has 1 to %d bytes",
				 STREAMFS_NAME_SIZE - 1);
	if (settings->lanes < (stream ? stream->lane_count : 1) || settings->lanes > STREAMFS_LANES)
		return error_set(error, -EINVAL, "a stream has 1 to %d lanes, and cannot lose one",
				 STREAMFS_LANES);

	const struct layout_stream *namesake = stream_named(&writer->root, settings->name);

	if (namesake && namesake != stream)
		return error_set(error, -EEXIST, "%s already has a stream '%s'",
				 volume_name(&writer->volume), settings->name);
	return check_fit(writer, stream, settings, error);
}

static void apply(struct streamfs_writer *writer, struct layout_stream *stream,
		  const struct streamfs_stream_settings *settings)
{
	memset(stream->name, 0, sizeof(stream->name));
	memcpy(stream->name, settings->name, strlen(settings->name));
	memcpy(stream->io_class, settings->io_class, sizeof(stream->io_class));
	memcpy(stream->note, settings->note, sizeof(stream->note));
	stream->guarantee = settings->guarantee;
	stream->lane_count = settings->lanes;
	writer_note_change(writer);
}

static struct layout_stream *create(struct layout_root *root)
{
	unsigned int slot = 0;

	while (root_stream_in_slot(root, slot))
		slot++;
	if (slot == STREAMFS_MAX_STREAMS)
		return NULL;
	if (slot == root->slots)
		root->slots++;

	struct layout_stream *stream = &root->streams[slot];

	/* Above every removed stream's sequences, so that their blocks and handles stay dead. */
	*stream = (struct layout_stream){
		.id = (root->streams_added++ % 0xffffff + 1) * STREAMFS_MAX_STREAMS + slot,
		.first_sequence = root->sequence_floor,
		.next_sequence = root->sequence_floor,
		.expired_time = INT64_MIN,
	};
	for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++)
		stream->lanes[lane].tail = root->sequence_floor;
	return stream;
}

int streamfs_stream_add(struct streamfs_writer *writer,
			const struct streamfs_stream_settings *settings, uint32_t *stream,
			struct error *error)
{
	pthread_mutex_lock(&writer->lock);

	int result = check_settings(writer, NULL, settings, error);
	struct layout_stream *created = result ? NULL : create(&writer->root);

	if (created) {
		apply(writer, created, settings);
		*stream = created->id;
	} else if (!result) {
		result = error_set(error, -ENOSPC, "%s has its %d streams; remove one first",
				   volume_name(&writer->volume), STREAMFS_MAX_STREAMS);
	}
	pthread_mutex_unlock(&writer->lock);
	return result;
}

static int no_such_stream(const struct streamfs_writer *writer, struct error *error)
{
	return error_set(error, -ENOENT, "%s has no such stream", volume_name(&writer->volume));
}

int streamfs_stream_change(struct streamfs_writer *writer, uint32_t stream,
			   const struct streamfs_stream_settings *settings, struct error *error)
{
	int result;

	pthread_mutex_lock(&writer->lock);

	struct layout_stream *found = root_stream(&writer->root, stream);

	if (!found)
		result = no_such_stream(writer, error);
	else if ((result = check_settings(writer, found, settings, error)) == 0)
		apply(writer, found, settings);
	pthread_mutex_unlock(&writer->lock);
	return result;
}

int streamfs_stream_remove(struct streamfs_writer *writer, uint32_t stream, struct error *error)
{
	struct layout_root *root = &writer->root;

	pthread_mutex_lock(&writer->lock);

	struct layout_stream *found = root_stream(root, stream);

	if (found) {
		struct open_block **heads = writer->heads[stream % STREAMFS_MAX_STREAMS];

		for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++)
			if (heads[lane])
				writer_seal(writer, heads[lane]);
		if (found->next_sequence > root->sequence_floor)
			root->sequence_floor = found->next_sequence;
		memset(found, 0, sizeof(*found));
		while (root->slots && !root->streams[root->slots - 1].id)
			root->slots--;
		writer->starved = false;
		writer_note_change(writer);
	}
	pthread_mutex_unlock(&writer->lock);
	return found ? 0 : no_such_stream(writer, error);
}

int streamfs_stream_find(struct streamfs_writer *writer, const char *name,
			 struct streamfs_stream *stream)
{
	pthread_mutex_lock(&writer->lock);

	const struct layout_stream *found = stream_named(&writer->root, name);

	if (found)
		root_describe_stream(&writer->volume.label, found, stream);
	pthread_mutex_unlock(&writer->lock);
	return found ? 0 : -ENOENT;
}
