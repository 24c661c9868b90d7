#include "capture/streamfs/handoff.h"

#include <stdlib.h>
#include <string.h>

#include "common/clock.h"

#define BATCH_BYTES_PER_DEVICE (16U << 20)
#define SHORT_BATCH_BYTES_PER_DEVICE (4U << 20)
#define SHORT_BATCHES_NS (250 * NS_PER_MS)
/* How long a writer that is not live, or is closing, waits for a lost connection. */
#define RECONNECT_TIMEOUT_MS 30000

/* Needs the lock. */
static int take_cut(struct streamfs_writer *writer, struct cut *cut, struct error *error)
{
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
	cut->root.congested = writer_congestion(writer);
	cut->root.read_share = cut->root.congested ? writer->options.read_share : 0;
	cut->root.closed = cut->last = writer->closing;
	cut->generation = writer->generation;
	cut->records = writer->status.appended_records;
	cut->freed_count = 0;
	cut->wanted = cut->last || writer->repairing ? 0 : writer->free_target - writer->free_count;
	cut->pending = true;
	cut->taken_ms = lease_clock_ms();
	return 0;
}

/* Needs the lock. */
static bool add_to_batch(struct streamfs_writer *writer, struct open_block *block,
			 struct write_batch *batch)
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

/*
 * Needs the lock. A disk serves a distant read only once a run of writes has ended, and each of a
 * query's reads depends on the one before. So runs are short while a query is in its grace.
 */
static uint64_t batch_bytes(const struct streamfs_writer *writer)
{
	bool is_short = clock_monotonic_ns() - writer->grace_turn_ns < SHORT_BATCHES_NS &&
			writer_congestion(writer) == CONGESTION_HAS_ROOM;

	return (uint64_t)(is_short ? SHORT_BATCH_BYTES_PER_DEVICE : BATCH_BYTES_PER_DEVICE) *
	       writer->volume.count;
}

/* Needs the lock. During a commit only its own blocks go, and otherwise only sealed ones. */
static int gather_batch(struct streamfs_writer *writer, const struct cut *cut,
			struct write_batch *batch, struct error *error)
{
	uint64_t room = batch_bytes(writer);
	uint64_t bytes = 0;

	batch->count = 0;
	writer->unwritten_blocks = 0;
	for (struct open_block *block = writer->oldest; block; block = block->next) {
		uint32_t wanted = block->sealed ? block->entry.used : 0;

		if (block->written >= (cut->pending ? block->cut : wanted)) {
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

/* Needs the lock. In how many milliseconds; a lot if there is nothing to commit. */
static int64_t next_commit_in(const struct streamfs_writer *writer, const struct cut *cut)
{
	if (writer->closing || writer->wanted_generation > writer->committed_generation ||
	    writer_needs_free_blocks(writer))
		return 0;
	if (writer->generation == writer->committed_generation)
		return LEASE_RENEWAL_MS;
	return cut->taken_ms + writer->options.commit_interval_ms - lease_clock_ms();
}

int handoff_next_batch(struct streamfs_writer *writer, struct cut *cut, struct write_batch *batch,
		       int64_t idle_ms, struct error *error)
{
	int result = 0;

	pthread_mutex_lock(&writer->lock);
	if (!cut->pending && next_commit_in(writer, cut) <= 0)
		result = take_cut(writer, cut, error);
	if (!result)
		result = gather_batch(writer, cut, batch, error);
	/* Buffers can fill up with blocks that were all written before being sealed. */
	batch->must_flush = !batch->count && writer->sealed_buffers >= writer->buffer_blocks;
	if (!result && !batch->count && !cut->pending && !batch->must_flush) {
		int64_t commit_ms = next_commit_in(writer, cut);

		writer_wait(writer, &writer->work, commit_ms < idle_ms ? commit_ms : idle_ms);
	}
	pthread_mutex_unlock(&writer->lock);
	return result;
}

uint32_t handoff_end_batch(struct streamfs_writer *writer, const struct write_batch *batch,
			   bool written)
{
	uint32_t sealed = 0;

	pthread_mutex_lock(&writer->lock);
	for (size_t i = 0; i < batch->count; i++) {
		if (!batch->sealed[i])
			buffer_pool_give(&writer->buffers, batch->requests[i].buffer);
		if (!written)
			continue;
		batch->blocks[i]->written = batch->ends[i];
		sealed += batch->sealed[i];
		writer->status.written_bytes += batch->requests[i].length;
	}
	pthread_mutex_unlock(&writer->lock);
	return sealed;
}

void handoff_flushed(struct streamfs_writer *writer)
{
	pthread_mutex_lock(&writer->lock);
	for (struct open_block *block = writer->oldest; block; block = block->next) {
		block->flushed = block->written;
		if (block->bytes && block->sealed && block->flushed == block->entry.used) {
			buffer_pool_give(&writer->buffers, block->bytes);
			block->bytes = NULL;
			writer->sealed_buffers--;
		}
	}
	pthread_cond_broadcast(&writer->progress);
	pthread_mutex_unlock(&writer->lock);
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

void handoff_committed(struct streamfs_writer *writer, struct cut *cut)
{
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
	writer->generation += cut->root.congested != CONGESTION_NONE;
	writer->status.committed_records = cut->records;
	writer->status.commits++;
	writer->status.online = true;
	cut->pending = false;
	pthread_cond_broadcast(&writer->progress);
	pthread_mutex_unlock(&writer->lock);
}

bool handoff_seal_data_before(struct streamfs_writer *writer, unsigned int slot, uint64_t tail)
{
	pthread_mutex_lock(&writer->lock);

	struct open_block *head = writer->heads[slot][0];
	bool passed = head && head->entry.sequence < tail;
	bool possible = !passed || !head->reserved;

	if (passed && possible)
		writer_seal(writer, head);
	pthread_mutex_unlock(&writer->lock);
	return possible;
}

static bool can_reconnect(const struct streamfs_writer *writer)
{
	for (unsigned int i = 0; i < writer->volume.count; i++)
		if (writer->volume.devices[i]->operations->reconnect)
			return true;
	return false;
}

/* Needs the lock. */
static bool should_give_up(struct streamfs_writer *writer, int result)
{
	if (result == -EBUSY)
		return true;
	if (writer->options.live && !writer->closing) {
		writer->waiting_since_ms = lease_clock_ms();
		return false;
	}
	return !can_reconnect(writer) ||
	       lease_clock_ms() - writer->waiting_since_ms >= RECONNECT_TIMEOUT_MS;
}

bool handoff_offline(struct streamfs_writer *writer, int result, const struct error *error)
{
	pthread_mutex_lock(&writer->lock);
	if (writer->status.online) {
		writer->status.outages++;
		writer->waiting_since_ms = lease_clock_ms();
	}
	writer->status.online = false;
	writer->status.problem = *error;
	for (struct open_block *block = writer->oldest; block; block = block->next)
		block->written = block->flushed;

	bool fatal = should_give_up(writer, result);

	if (fatal) {
		writer->status.failure = result;
		pthread_cond_broadcast(&writer->progress);
	}
	pthread_mutex_unlock(&writer->lock);
	return !fatal;
}

void handoff_request_commit(struct streamfs_writer *writer)
{
	pthread_mutex_lock(&writer->lock);
	writer->wanted_generation = ++writer->generation;
	pthread_mutex_unlock(&writer->lock);
}
