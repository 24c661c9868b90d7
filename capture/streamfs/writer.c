/* Opening and closing a writer, and waiting for it. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "capture/streamfs/writer.h"

#define DEFAULT_BUFFER_SIZE (64U << 20)
#define DEFAULT_COMMIT_INTERVAL_MS 1000
#define MIN_BUFFER_BLOCKS 2U

static uint64_t clamp(uint64_t value, uint64_t least, uint64_t most)
{
	if (value > most)
		value = most;
	return value < least ? least : value;
}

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
		options->buffer_size = DEFAULT_BUFFER_SIZE;
	if (!options->commit_interval_ms)
		options->commit_interval_ms = DEFAULT_COMMIT_INTERVAL_MS;
	writer->buffer_blocks =
		clamp(options->buffer_size / label->block_size, MIN_BUFFER_BLOCKS, spare);
	writer->free_target = clamp(3ULL * writer->buffer_blocks, MIN_BUFFER_BLOCKS, spare);
	writer->status.buffer_size = (uint64_t)writer->buffer_blocks * label->block_size;
	writer->buffers.buffer_size = label->block_size;
	writer->free_ring = calloc(writer->free_target, sizeof(*writer->free_ring));
	writer->cut.freed = calloc(writer->free_target, sizeof(*writer->cut.freed));
	return writer->free_ring && writer->cut.freed ? 0 : out_of_memory(error);
}

static int heal_labels(struct volume *volume, struct error *error)
{
	for (unsigned int i = 0; i < volume->count * LAYOUT_COPIES; i++) {
		unsigned int device = i / LAYOUT_COPIES;
		int result = volume_label_is_intact(volume, device, i % LAYOUT_COPIES, error);

		if (result == 0)
			result = volume_write_label(volume, device, i % LAYOUT_COPIES, error);
		if (result < 0)
			return result;
	}
	return 0;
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

static int take_over(struct streamfs_writer *writer, struct error *error)
{
	struct layout_root *root = &writer->cut.root;
	struct root_copies copies;
	int result = volume_load_root(&writer->volume, root, &copies, error);

	if (result)
		return result;
	writer->safe_root = copies.newest;
	writer->opening_commit = root->commit;
	result = heal_labels(&writer->volume, error);
	/* A killed writer's last root may still be volatile, and recovery builds on it. */
	if (!result)
		result = volume_flush(&writer->volume, writer->volume.count, error);
	if (!result && writer->repairing)
		result = frontier_heal_map(writer, error);
	if (!result)
		result = frontier_recover(writer, error);
	if (result)
		return result;
	root->writer = writer->lease.mine.writer;
	root->salt = (root->salt + 1) & LAYOUT_SALT_MASK;
	root->closed = false;
	root_copy(&writer->root, root);
	result = resume_lanes(writer, error);
	return result ? result : committer_commit_now(writer, error);
}

static int start_committer(struct streamfs_writer *writer, struct error *error)
{
	sigset_t all;
	sigset_t before;

	/* Signals are the program's business, and a lost connection must not raise one. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);

	int result = -pthread_create(&writer->thread, NULL, committer_main, writer);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (result)
		return error_set(error, result, "cannot start a thread: %s", strerror(-result));
	pthread_setname_np(writer->thread, "streamfs");
	return 0;
}

static void destroy(struct streamfs_writer *writer)
{
	while (writer->oldest) {
		struct open_block *block = writer->oldest;

		writer->oldest = block->next;
		free(block);
	}
	volume_close(&writer->volume);
	frontier_destroy(writer);
	buffer_pool_destroy(&writer->buffers);
	pthread_cond_destroy(&writer->progress);
	pthread_cond_destroy(&writer->work);
	pthread_mutex_destroy(&writer->lock);
	free(writer->cut.entries);
	free(writer->cut.freed);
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
		result = lease_init(&writer->lease, &writer->volume, error);
	if (!result)
		result = lease_acquire(&writer->lease, error);
	if (result)
		return result;
	result = take_over(writer, error);
	if (!result)
		result = start_committer(writer, error);
	if (result && result != -EBUSY && lease_age_ms(&writer->lease) < LEASE_EXPIRY_MS / 2)
		lease_release(&writer->lease, &(struct error){ 0 });
	return result;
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
		destroy(writer);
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
	pthread_join(writer->thread, NULL);

	int result = writer->status.failure;

	if (result && error)
		*error = writer->status.problem;
	destroy(writer);
	return result;
}

bool writer_wait(struct streamfs_writer *writer, pthread_cond_t *condition, int64_t timeout_ms)
{
	struct timespec deadline;

	if (timeout_ms <= 0)
		return false;
	clock_gettime(CLOCK_MONOTONIC, &deadline);
	deadline.tv_nsec += timeout_ms % 1000 * 1000000;
	deadline.tv_sec += timeout_ms / 1000 + deadline.tv_nsec / 1000000000;
	deadline.tv_nsec %= 1000000000;
	return pthread_cond_clockwait(condition, &writer->lock, CLOCK_MONOTONIC, &deadline) == 0;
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
	for (struct open_block *block = writer->oldest; block; block = block->next)
		status->buffered_bytes += block->entry.used - block->flushed;
	pthread_mutex_unlock(&writer->lock);
	if (status->online)
		status->problem = (struct error){ 0 };
}
