/* Filling blocks with records. Nothing here does I/O. */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/writer.h"
#include "common/clock.h"
#include "common/macros.h"

/* Waking the committer for each block would cost more than the wait does. */
#define BLOCKS_PER_WAKE 4U

bool writer_wait(struct streamfs_writer *writer, pthread_cond_t *condition, int64_t timeout_ms)
{
	if (timeout_ms <= 0)
		return false;

	struct timespec deadline = clock_timespec(clock_monotonic_ns() + timeout_ms * NS_PER_MS);

	return pthread_cond_clockwait(condition, &writer->lock, CLOCK_MONOTONIC, &deadline) == 0;
}

void writer_note_change(struct streamfs_writer *writer)
{
	/* An idle committer has no timer running. */
	if (writer->generation++ == writer->committed_generation)
		pthread_cond_signal(&writer->work);
}

bool writer_needs_free_blocks(const struct streamfs_writer *writer)
{
	if (writer->repairing)
		return false;
	/* Scanning again at once would find no more than the last time. */
	if (writer->scan_fell_short)
		return !writer->free_count && !writer->starved;
	return (uint64_t)writer->free_count * 3 < writer->free_target * 2ULL;
}

/* Running out of either buffers or free blocks would stop the appenders. */
static bool has_room_for(const struct streamfs_writer *writer, uint32_t blocks)
{
	return writer->sealed_buffers + blocks <= writer->buffer_blocks &&
	       (writer->free_count >= blocks || writer->scan_fell_short);
}

enum congestion writer_congestion(const struct streamfs_writer *writer)
{
	if (!writer->options.live || !writer->status.online ||
	    has_room_for(writer, writer->buffer_blocks / 2))
		return CONGESTION_NONE;
	return has_room_for(writer, writer->buffer_blocks / 8 + 1) ? CONGESTION_HAS_ROOM
								   : CONGESTION_FULL;
}

struct open_block *writer_adopt_block(struct streamfs_writer *writer, uint32_t number,
				      const struct layout_entry *entry)
{
	struct open_block *block = calloc(1, sizeof(*block));

	if (block)
		block->bytes = buffer_pool_take(&writer->buffers);
	if (!block || !block->bytes) {
		free(block);
		return NULL;
	}
	block->number = number;
	block->entry = *entry;
	block->io_class = writer->root.streams[entry->slot].io_class[entry->lane];
	*writer->newest = block;
	writer->newest = &block->next;
	writer->heads[entry->slot][entry->lane] = block;
	return block;
}

void writer_seal(struct streamfs_writer *writer, struct open_block *block)
{
	block->sealed = true;
	writer->heads[block->entry.slot][block->entry.lane] = NULL;
	writer->root.streams[block->entry.slot].lanes[block->entry.lane].head_open = false;
	writer->sealed_buffers++;
	if (++writer->unwritten_blocks >= MIN(BLOCKS_PER_WAKE, 2 + writer->buffer_blocks / 16) ||
	    writer->sealed_buffers >= writer->buffer_blocks)
		pthread_cond_signal(&writer->work);
}

static int open_next_block(struct streamfs_writer *writer, struct layout_stream *stream,
			   unsigned int index)
{
	const struct layout_label *label = &writer->volume.label;
	struct layout_lane *lane = &stream->lanes[index];
	struct layout_entry entry = {
		.sequence = stream->next_sequence,
		.min_time = INT64_MAX,
		.max_time = INT64_MIN,
		.used = LAYOUT_BLOCK_HEADER,
		.salt = writer->root.salt,
		.slot = stream->id % STREAMFS_MAX_STREAMS,
		.lane = index,
	};
	uint32_t number = writer->free_ring[writer->free_first] % geometry_blocks(label);

	if (writer->heads[entry.slot][index])
		writer_seal(writer, writer->heads[entry.slot][index]);

	struct open_block *block = writer_adopt_block(writer, number, &entry);

	if (!block)
		return -ENOMEM;
	layout_encode_block_header(label, number, &entry, block->bytes);
	writer->free_first = (writer->free_first + 1) % writer->free_target;
	writer->free_count--;
	writer_note_change(writer);
	stream->next_sequence++;
	lane->blocks++;
	lane->head = entry;
	lane->head_block = number;
	lane->head_open = true;
	if (writer_needs_free_blocks(writer))
		pthread_cond_signal(&writer->work);
	return 0;
}

static uint32_t room_in(const struct streamfs_writer *writer, const struct open_block *block)
{
	return block ? layout_record_room(writer->volume.label.block_size - block->entry.used) : 0;
}

/* -EAGAIN if the committer has to make room first. */
static int find_room(struct streamfs_writer *writer, uint32_t id, unsigned int lane, uint32_t least)
{
	struct layout_stream *stream = root_stream(&writer->root, id);

	if (writer->status.failure)
		return writer->status.failure;
	if (!stream || lane >= stream->lane_count)
		return -ENOENT;
	if (room_in(writer, writer->heads[id % STREAMFS_MAX_STREAMS][lane]) >= least)
		return 0;
	if (!writer->free_count && writer->starved)
		return -ENOSPC;
	if (!writer->free_count || writer->sealed_buffers >= writer->buffer_blocks)
		return -EAGAIN;
	return open_next_block(writer, stream, lane);
}

int streamfs_reserve(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		     uint32_t least, void **payload, uint32_t *room)
{
	int result;

	if (least > layout_record_room(writer->volume.label.block_size - LAYOUT_BLOCK_HEADER))
		return -EMSGSIZE;
	pthread_mutex_lock(&writer->lock);
	while ((result = find_room(writer, stream, lane, least ? least : 1)) == -EAGAIN &&
	       !writer->options.live)
		pthread_cond_wait(&writer->progress, &writer->lock);
	if (!result) {
		struct open_block *block = writer->heads[stream % STREAMFS_MAX_STREAMS][lane];

		block->reserved = true;
		*payload = block->bytes + block->entry.used + LAYOUT_RECORD_HEADER;
		*room = room_in(writer, block);
	}
	pthread_mutex_unlock(&writer->lock);
	return result == -EAGAIN ? -ENOBUFS : result;
}

static struct open_block *reserved_block(const struct streamfs_writer *writer, uint32_t id,
					 unsigned int lane)
{
	if (lane >= STREAMFS_LANES || !root_stream(&writer->root, id))
		return NULL;

	struct open_block *block = writer->heads[id % STREAMFS_MAX_STREAMS][lane];

	return block && block->reserved ? block : NULL;
}

static void publish(struct streamfs_writer *writer, struct open_block *block,
		    const struct streamfs_record *record)
{
	struct layout_entry *entry = &block->entry;
	struct layout_stream *stream = &writer->root.streams[entry->slot];
	struct layout_lane *lane = &stream->lanes[entry->lane];
	uint64_t span = stream->next_sequence - 1 - entry->sequence;

	map_add_record(entry, record);
	if (entry->lane)
		entry->span = span < UINT32_MAX ? span : UINT32_MAX;
	lane->head = *entry;
	lane->last = record->handle;
	lane->records++;
	lane->bytes += record->length;
	block->reserved = false;
	writer->status.appended_records++;
	writer_note_change(writer);
	/* The span must be exact, so a block that has been open that long takes no more. */
	if (entry->span > UINT32_MAX / 2)
		writer_seal(writer, block);
}

int streamfs_append(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		    struct streamfs_record *record)
{
	pthread_mutex_lock(&writer->lock);

	struct open_block *block = reserved_block(writer, stream, lane);
	uint32_t room = room_in(writer, block);

	pthread_mutex_unlock(&writer->lock);
	if (!record->length || record->length > room || record->min_time > record->max_time)
		return -EINVAL;

	/* Only this thread changes a reserved block, so the hashing needs no lock. */
	record->handle =
		layout_handle_at(block->number, &block->entry, block->entry.used, record->length);
	layout_seal_record(&writer->volume.label, record, block->bytes + block->entry.used);

	pthread_mutex_lock(&writer->lock);
	publish(writer, block, record);
	pthread_mutex_unlock(&writer->lock);
	return 0;
}

int streamfs_write(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		   struct streamfs_record *record, const void *payload)
{
	void *place = NULL;
	uint32_t room;
	int result = streamfs_reserve(writer, stream, lane, record->length, &place, &room);

	if (result)
		return result;
	memcpy(place, payload, record->length);
	return streamfs_append(writer, stream, lane, record);
}
