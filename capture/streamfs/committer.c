/*
 * The writer's I/O thread. It writes blocks in the order of the frontier, and commits:
 *
 *   cut -> write the cut's blocks -> write the map -> flush -> one root -> flush -> the other root
 *
 * A buffer is kept until a flush has covered it, so all that a lost device may have forgotten can
 * be written again.
 */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/writer.h"
#include "common/clock.h"

#define BATCH_BLOCKS 64U
#define BATCH_BYTES_PER_DEVICE (16U << 20)
#define RETRY_INTERVAL_MS 200
/* How long a writer that is not live, or is closing, waits for a lost connection. */
#define PATIENCE_MS 30000

struct batch {
	size_t count;
	struct device_request requests[BATCH_BLOCKS];
	struct open_block *blocks[BATCH_BLOCKS];
	uint32_t ends[BATCH_BLOCKS];
	bool sealed[BATCH_BLOCKS];
};

static int reacquire_lease(struct streamfs_writer *writer, struct error *error)
{
	struct layout_root *root = malloc(sizeof(*root));

	if (!root)
		return out_of_memory(error);

	int result = lease_acquire(&writer->lease, error);

	if (!result)
		result = volume_load_root(&writer->volume, root, NULL, error);
	if (!result && root->writer != writer->lease.mine.writer &&
	    root->commit != writer->opening_commit) {
		lease_release(&writer->lease, error);
		result = error_set(error, -EBUSY,
				   "another writer took over %s while this one was cut off from it",
				   volume_name(&writer->volume));
	}
	free(root);
	return result;
}

static int renew_lease_if_older(struct streamfs_writer *writer, int64_t age_ms, struct error *error)
{
	if (lease_age_ms(&writer->lease) < age_ms)
		return 0;

	int result = lease_renew(&writer->lease, error);

	return result == -ENOLCK ? reacquire_lease(writer, error) : result;
}

int committer_keep_lease(struct streamfs_writer *writer, struct error *error)
{
	return renew_lease_if_older(writer, LEASE_RENEWAL_MS, error);
}

/* Needs the lock. */
static int take_cut(struct streamfs_writer *writer, struct error *error)
{
	struct cut *cut = &writer->cut;
	size_t count = 0;

	for (struct open_block *block = writer->oldest; block; block = block->next)
		count++;

	struct placed_entry *entries = reallocarray(cut->entries, count + 1, sizeof(*entries));

	if (!entries)
		return out_of_memory(error);
	cut->entries = entries;
	cut->entry_count = count;
	cut->seals_blocks = false;
	for (struct open_block *block = writer->oldest; block; block = block->next) {
		block->cut = block->entry.used;
		block->cut_is_final = block->sealed;
		cut->seals_blocks |= block->sealed;
		*entries++ = (struct placed_entry){ block->number, block->entry };
	}
	root_copy(&cut->root, &writer->root);
	cut->root.frontier =
		writer->free_count ? writer->free_ring[writer->free_first] : cut->root.scanned;
	cut->root.commit++;
	cut->root.commit_time = clock_realtime_ns();
	cut->root.congested = writer_is_congested(writer);
	cut->root.closed = cut->last = writer->closing;
	cut->generation = writer->generation;
	cut->records = writer->status.appended_records;
	cut->freed_count = 0;
	cut->wanted = cut->last || writer->repairing ? 0 : writer->free_target - writer->free_count;
	cut->pending = true;
	writer->last_cut_ms = lease_clock_ms();
	return 0;
}

/* Needs the lock. */
static bool add_to_batch(struct streamfs_writer *writer, struct open_block *block,
			 struct batch *batch)
{
	uint32_t block_size = writer->volume.label.block_size;
	uint32_t used = block->entry.used;
	uint32_t start = layout_round_down(block->written, LAYOUT_PAGE);
	uint32_t end = layout_round_up(used, LAYOUT_PAGE);
	uint8_t *bytes = block->bytes + start;

	/* Filling a small hole keeps the writes back to back. */
	if (block->sealed && block_size - end <= block_size / 8)
		end = block_size;
	/* A device must not see bytes change under it, and the end of an open block does. */
	if (!block->sealed) {
		bytes = buffer_pool_take(&writer->buffers);
		if (!bytes)
			return false;
		memcpy(bytes, block->bytes + start, used - start);
		memset(bytes + (used - start), 0, end - used);
	}
	batch->requests[batch->count] = volume_block_request(
		&writer->volume, DEVICE_WRITE, block->number, start, bytes, end - start);
	batch->requests[batch->count].io_class = block->io_class;
	batch->blocks[batch->count] = block;
	batch->sealed[batch->count] = block->sealed;
	batch->ends[batch->count++] = used;
	return true;
}

/* Needs the lock. During a commit only its own blocks go, and otherwise only sealed ones. */
static int gather_batch(struct streamfs_writer *writer, struct batch *batch, struct error *error)
{
	uint64_t room = (uint64_t)BATCH_BYTES_PER_DEVICE * writer->volume.count;
	uint64_t bytes = 0;

	batch->count = 0;
	writer->unwritten_blocks = 0;
	for (struct open_block *block = writer->oldest; block; block = block->next) {
		uint32_t wanted = block->sealed ? block->entry.used : 0;

		if (block->written >= (writer->cut.pending ? block->cut : wanted)) {
			writer->unwritten_blocks += block->written < wanted;
		} else if (batch->count == BATCH_BLOCKS || bytes >= room ||
			   batch->count > writer->buffer_blocks / 8) {
			writer->unwritten_blocks += block->sealed;
		} else if (add_to_batch(writer, block, batch)) {
			bytes += batch->requests[batch->count - 1].length;
		} else {
			return batch->count ? 0 : out_of_memory(error);
		}
	}
	return 0;
}

static int write_batch(struct streamfs_writer *writer, struct batch *batch, struct error *error)
{
	int result = committer_keep_lease(writer, error);

	if (!result)
		result = volume_run(&writer->volume, batch->requests, batch->count, error);
	pthread_mutex_lock(&writer->lock);
	for (size_t i = 0; i < batch->count; i++) {
		if (!batch->sealed[i])
			buffer_pool_give(&writer->buffers, batch->requests[i].buffer);
		if (result)
			continue;
		batch->blocks[i]->written = batch->ends[i];
		writer->unflushed_blocks += batch->sealed[i];
		writer->status.written_bytes += batch->requests[i].length;
	}
	pthread_mutex_unlock(&writer->lock);
	return result;
}

/* Needs the lock. */
static void release_flushed_buffers(struct streamfs_writer *writer)
{
	for (struct open_block *block = writer->oldest; block; block = block->next) {
		block->flushed = block->written;
		if (block->bytes && block->sealed && block->flushed == block->entry.used) {
			buffer_pool_give(&writer->buffers, block->bytes);
			block->bytes = NULL;
			writer->sealed_buffers--;
		}
	}
	writer->unflushed_blocks = 0;
	pthread_cond_broadcast(&writer->progress);
}

static int flush_blocks(struct streamfs_writer *writer, struct error *error)
{
	int result = volume_flush(&writer->volume, writer->volume.count, error);

	if (!result) {
		pthread_mutex_lock(&writer->lock);
		release_flushed_buffers(writer);
		pthread_mutex_unlock(&writer->lock);
	}
	return result;
}

/* One copy is always durable while the other is written. The next flush covers the second. */
static int write_roots(struct streamfs_writer *writer, struct error *error)
{
	struct volume *volume = &writer->volume;
	/* Renewing early, while the disk's head is here, saves a seek later. */
	int result = renew_lease_if_older(writer, LEASE_RENEWAL_MS / 4, error);

	if (!result)
		result = volume_store_root(volume, &writer->cut.root, !writer->safe_root, error);
	if (!result)
		result = volume_flush(volume, 1, error);
	if (result)
		return result;
	writer->safe_root = !writer->safe_root;
	result = committer_keep_lease(writer, error);
	if (!result)
		result = volume_store_root(volume, &writer->cut.root, !writer->safe_root, error);
	if (!result && writer->cut.last)
		result = lease_release(&writer->lease, error);
	if (!result && writer->cut.last)
		result = volume_flush(volume, 1, error);
	return result;
}

/* Needs the lock. */
static void forget_committed_blocks(struct streamfs_writer *writer)
{
	struct open_block **link = &writer->oldest;

	while (*link) {
		struct open_block *block = *link;

		if (block->cut_is_final) {
			*link = block->next;
			free(block);
		} else {
			link = &block->next;
		}
	}
	writer->newest = link;
}

static void publish_cut(struct streamfs_writer *writer)
{
	struct cut *cut = &writer->cut;
	struct layout_root *root = &writer->root;

	pthread_mutex_lock(&writer->lock);
	for (unsigned int slot = 0; slot < cut->root.slots; slot++) {
		const struct layout_stream *committed = &cut->root.streams[slot];
		struct layout_stream *stream = root_stream(root, committed->id);

		if (!stream)
			continue;
		stream->expired_time = committed->expired_time;
		for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++)
			stream->lanes[lane].tail = committed->lanes[lane].tail;
	}
	root->commit = cut->root.commit;
	root->commit_time = cut->root.commit_time;
	root->frontier = cut->root.frontier;
	root->scanned = cut->root.scanned;
	memcpy(root->summaries, cut->root.summaries, sizeof(root->summaries));
	for (uint32_t i = 0; i < cut->freed_count; i++)
		writer->free_ring[(writer->free_first + writer->free_count++) %
				  writer->free_target] = cut->freed[i];
	writer->scan_fell_short = cut->freed_count < cut->wanted;
	writer->starved = !writer->free_count && writer->scan_fell_short && !cut->seals_blocks &&
			  cut->generation == writer->generation;
	forget_committed_blocks(writer);
	writer->committed_generation = cut->generation;
	/* Another commit must follow, to tell readers when they may go on. */
	writer->generation += cut->root.congested;
	writer->status.committed_records = cut->records;
	writer->status.commits++;
	writer->status.online = true;
	cut->pending = false;
	pthread_cond_broadcast(&writer->progress);
	pthread_mutex_unlock(&writer->lock);
}

static int finish_commit(struct streamfs_writer *writer, struct error *error)
{
	int result = writer->cut.advanced ? 0 : frontier_advance(writer, error);

	writer->cut.advanced = !result;
	if (!result)
		result = frontier_write_map(writer, error);
	if (!result)
		result = flush_blocks(writer, error);
	if (result)
		return result;
	frontier_map_is_durable(writer);
	result = write_roots(writer, error);
	if (!result) {
		writer->cut.advanced = false;
		publish_cut(writer);
	}
	return result;
}

/* Needs the lock. In how many milliseconds; a lot if there is nothing to commit. */
static int64_t next_commit_in(const struct streamfs_writer *writer)
{
	if (writer->closing || writer->wanted_generation > writer->committed_generation ||
	    writer_needs_free_blocks(writer))
		return 0;
	if (writer->generation == writer->committed_generation)
		return LEASE_RENEWAL_MS;
	return writer->last_cut_ms + writer->options.commit_interval_ms - lease_clock_ms();
}

static bool needs_flush(const struct streamfs_writer *writer)
{
	return writer->unflushed_blocks > writer->buffer_blocks / 4;
}

/* Needs the lock. Buffers can fill up with blocks that were all written before being sealed. */
static bool is_clogged(const struct streamfs_writer *writer)
{
	return writer->sealed_buffers >= writer->buffer_blocks;
}

/* Does the next thing, or waits for one. */
static int step(struct streamfs_writer *writer, struct error *error)
{
	struct batch batch = { .count = 0 };
	int result = 0;

	pthread_mutex_lock(&writer->lock);
	if (!writer->cut.pending && next_commit_in(writer) <= 0)
		result = take_cut(writer, error);
	if (!result)
		result = gather_batch(writer, &batch, error);

	bool clogged = !batch.count && is_clogged(writer);

	if (!result && !batch.count && !writer->cut.pending && !clogged) {
		int64_t commit = next_commit_in(writer);
		int64_t renewal = LEASE_RENEWAL_MS - lease_age_ms(&writer->lease);

		writer_wait(writer, &writer->work, commit < renewal ? commit : renewal);
	}
	pthread_mutex_unlock(&writer->lock);

	if (result)
		return result;
	if (!batch.count && writer->cut.pending)
		return finish_commit(writer, error);
	result = batch.count ? write_batch(writer, &batch, error)
			     : committer_keep_lease(writer, error);
	return !result && (clogged || needs_flush(writer)) ? flush_blocks(writer, error) : result;
}

int committer_commit_now(struct streamfs_writer *writer, struct error *error)
{
	pthread_mutex_lock(&writer->lock);

	int result = take_cut(writer, error);

	pthread_mutex_unlock(&writer->lock);
	while (!result && writer->cut.pending)
		result = step(writer, error);
	return result;
}

static bool can_reconnect(const struct streamfs_writer *writer)
{
	for (unsigned int i = 0; i < writer->volume.count; i++)
		if (writer->volume.devices[i]->operations->reconnect)
			return true;
	return false;
}

/* Needs the lock. */
static bool should_give_up(struct streamfs_writer *writer, int result, int64_t *waiting_since)
{
	if (result == -EBUSY)
		return true;
	if (writer->options.live && !writer->closing) {
		*waiting_since = lease_clock_ms();
		return false;
	}
	return !can_reconnect(writer) || lease_clock_ms() - *waiting_since >= PATIENCE_MS;
}

/* Needs the lock. */
static void go_offline(struct streamfs_writer *writer, const struct error *error)
{
	writer->status.outages += writer->status.online;
	writer->status.online = false;
	writer->status.problem = *error;
	writer->unflushed_blocks = 0;
	for (struct open_block *block = writer->oldest; block; block = block->next)
		block->written = block->flushed;
}

/* Returns false once the writer has failed for good. */
static bool recover(struct streamfs_writer *writer, int result, int64_t *waiting_since,
		    struct error *error)
{
	while (result) {
		pthread_mutex_lock(&writer->lock);
		go_offline(writer, error);

		bool hopeless = should_give_up(writer, result, waiting_since);

		if (hopeless) {
			writer->status.failure = result;
			pthread_cond_broadcast(&writer->progress);
		}
		pthread_mutex_unlock(&writer->lock);
		if (hopeless)
			return false;
		poll(NULL, 0, RETRY_INTERVAL_MS);
		result = volume_reconnect(&writer->volume, error);
		if (!result)
			result = reacquire_lease(writer, error);
	}
	/* The volume counts as back once a commit has gone through. */
	pthread_mutex_lock(&writer->lock);
	writer->wanted_generation = ++writer->generation;
	pthread_mutex_unlock(&writer->lock);
	return true;
}

void *committer_main(void *argument)
{
	struct streamfs_writer *writer = argument;
	int64_t waiting_since = 0;

	while (writer->cut.pending || !writer->cut.last) {
		struct error error;
		int result = step(writer, &error);

		if (result && writer->status.online)
			waiting_since = lease_clock_ms();
		if (result && !recover(writer, result, &waiting_since, &error))
			break;
	}
	return NULL;
}
