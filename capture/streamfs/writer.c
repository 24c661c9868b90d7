/* Opening and closing a writer, and waiting for it. */
#include <stdlib.h>

#include "capture/streamfs/committer.h"
#include "common/macros.h"

#define DEFAULT_COMMIT_INTERVAL_MS 1000
#define MIN_BUFFER_BLOCKS 2U

/*
 * Free blocks are expired ahead of need. A commit refills them when a third is gone, which leaves
 * two buffers' worth: one for while it runs, and one for while the device is away.
 */
static int size_buffers(struct streamfs_writer *writer, struct error *error)
{
	const struct layout_label *label = &writer->volume.label;
	struct streamfs_writer_options *options = &writer->options;
	uint32_t spare = geometry_spare_blocks(label) / (options->live ? 1 : 2);

	if (!options->buffer_size)
		options->buffer_size = STREAMFS_DEFAULT_BUFFER_SIZE;
	if (!options->commit_interval_ms)
		options->commit_interval_ms = DEFAULT_COMMIT_INTERVAL_MS;
	if (!options->read_share)
		options->read_share = STREAMFS_DEFAULT_READ_SHARE;
	writer->buffer_blocks =
		MAX(MIN(options->buffer_size / label->block_size, spare), MIN_BUFFER_BLOCKS);
	writer->free_target = MAX(MIN(3ULL * writer->buffer_blocks, spare), MIN_BUFFER_BLOCKS);
	writer->status.buffer_size = (uint64_t)writer->buffer_blocks * label->block_size;
	writer->buffers.buffer_size = label->block_size;
	writer->free_ring = calloc(writer->free_target, sizeof(*writer->free_ring));
	return writer->free_ring ? 0 : out_of_memory(error);
}

/* Goes on filling a block that the last writer left open. One that cannot be read is left. */
static int resume_lane(struct streamfs_writer *writer, struct layout_lane *lane,
		       struct error *error)
{
	struct open_block *block = writer_adopt_block(writer, lane->head_block, &lane->head);

	if (!block)
		return out_of_memory(error);

	struct device_request request =
		volume_block_request(&writer->volume, DEVICE_READ, block->number, 0, block->bytes,
				     layout_round_up(lane->head.used, LAYOUT_PAGE));

	request.io_class = block->io_class;
	block->written = block->flushed = lane->head.used;

	int result = volume_run(&writer->volume, &request, 1, error);

	if (result == -EIO)
		writer_seal(writer, block);
	return result == -EIO ? 0 : result;
}

static int resume_lanes(struct streamfs_writer *writer, struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < writer->root.slots * STREAMFS_LANES && !result; i++) {
		struct layout_stream *stream = &writer->root.streams[i / STREAMFS_LANES];
		struct layout_lane *lane = &stream->lanes[i % STREAMFS_LANES];

		if (!stream->id || !lane->head.used || lane->head.sequence < lane->tail)
			lane->head_open = false;
		if (lane->head_open)
			result = resume_lane(writer, lane, error);
	}
	return result;
}

static void destroy(struct streamfs_writer *writer, int start_failure)
{
	committer_destroy(writer->committer, start_failure);
	while (writer->oldest) {
		struct open_block *block = writer->oldest;

		writer->oldest = block->next;
		free(block);
	}
	volume_close(&writer->volume);
	buffer_pool_destroy(&writer->buffers);
	pthread_cond_destroy(&writer->progress);
	pthread_cond_destroy(&writer->work);
	pthread_mutex_destroy(&writer->lock);
	free(writer->free_ring);
	free(writer);
}

static int start(struct streamfs_writer *writer, const struct streamfs_location *location,
		 struct error *error)
{
	int result = volume_open(&writer->volume, location, true, error);

	if (!result)
		result = size_buffers(writer, error);
	if (!result)
		result = committer_open(writer, &writer->committer, &writer->root, error);
	if (!result)
		result = resume_lanes(writer, error);
	return result ? result : committer_start(writer->committer, error);
}

static int open_writer(const struct streamfs_location *location,
		       const struct streamfs_writer_options *options, bool repairing,
		       struct streamfs_writer **opened, struct error *error)
{
	struct streamfs_writer *writer = calloc(1, sizeof(*writer));

	if (!writer)
		return out_of_memory(error);
	if (options)
		writer->options = *options;
	writer->repairing = repairing;
	writer->newest = &writer->oldest;
	pthread_mutex_init(&writer->lock, NULL);
	pthread_cond_init(&writer->work, NULL);
	pthread_cond_init(&writer->progress, NULL);

	int result = start(writer, location, error);

	if (result)
		destroy(writer, result);
	else
		*opened = writer;
	return result;
}

int streamfs_writer_open(const struct streamfs_location *location,
			 const struct streamfs_writer_options *options,
			 struct streamfs_writer **writer, struct error *error)
{
	return open_writer(location, options, false, writer, error);
}

int writer_repair(const struct streamfs_location *location, struct error *error)
{
	struct streamfs_writer_options options = { .buffer_size = 1 };
	struct streamfs_writer *writer;
	int result = open_writer(location, &options, true, &writer, error);

	return result ? result : streamfs_writer_close(writer, error);
}

int streamfs_writer_close(struct streamfs_writer *writer, struct error *error)
{
	if (!writer)
		return 0;
	pthread_mutex_lock(&writer->lock);
	writer->closing = true;
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	committer_join(writer->committer);

	int result = writer->status.failure;

	if (result && error)
		*error = writer->status.problem;
	destroy(writer, 0);
	return result;
}

void streamfs_commit(struct streamfs_writer *writer)
{
	pthread_mutex_lock(&writer->lock);
	writer->wanted_generation = writer->generation;
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
}

int streamfs_sync(struct streamfs_writer *writer, int timeout_ms, struct error *error)
{
	int64_t deadline = lease_clock_ms() + timeout_ms;
	int result = 0;

	pthread_mutex_lock(&writer->lock);

	uint64_t wanted = writer->wanted_generation = writer->generation;

	pthread_cond_signal(&writer->work);
	while (!result && writer->committed_generation < wanted) {
		if (writer->status.failure)
			result = writer->status.failure;
		else if (timeout_ms < 0)
			pthread_cond_wait(&writer->progress, &writer->lock);
		else if (!writer_wait(writer, &writer->progress, deadline - lease_clock_ms()))
			result = -ETIMEDOUT;
	}
	if (result && writer->status.online)
		error_set(error, result, "%s is taking too long to store what was written",
			  volume_name(&writer->volume));
	else if (result && error)
		*error = writer->status.problem;
	pthread_mutex_unlock(&writer->lock);
	return result;
}

void streamfs_writer_info(struct streamfs_writer *writer, struct streamfs_info *info)
{
	pthread_mutex_lock(&writer->lock);
	root_describe(&writer->volume.label, &writer->root, info);
	pthread_mutex_unlock(&writer->lock);
}

void streamfs_writer_status(struct streamfs_writer *writer, struct streamfs_writer_status *status)
{
	pthread_mutex_lock(&writer->lock);
	*status = writer->status;
	status->congested = writer_congestion(writer) != CONGESTION_NONE;
	for (struct open_block *block = writer->oldest; block; block = block->next)
		status->buffered_bytes += block->entry.used - block->flushed;
	pthread_mutex_unlock(&writer->lock);
	if (status->online)
		status->problem = (struct error){ 0 };
}
