#include "capture/streamfs/root.h"

#include <string.h>

#include "capture/streamfs/geometry.h"

void root_copy(struct layout_root *to, const struct layout_root *from)
{
	memcpy(to, from, layout_root_size(from->slots));
}

struct layout_stream *root_stream_in_slot(const struct layout_root *root, unsigned int slot)
{
	if (slot >= root->slots || !root->streams[slot].id)
		return NULL;
	return (struct layout_stream *)&root->streams[slot];
}

struct layout_stream *root_stream(const struct layout_root *root, uint32_t id)
{
	struct layout_stream *stream = root_stream_in_slot(root, id % STREAMFS_MAX_STREAMS);

	return stream && stream->id == id ? stream : NULL;
}

bool root_holds(const struct layout_root *root, const struct layout_entry *entry)
{
	const struct layout_stream *stream = root_stream_in_slot(root, entry->slot);

	if (!entry->used || !stream || entry->lane >= STREAMFS_LANES)
		return false;

	const struct layout_lane *lane = &stream->lanes[entry->lane];

	if (entry->sequence < lane->tail || entry->sequence >= stream->next_sequence)
		return false;
	if (lane->head_open && entry->sequence == lane->head.sequence)
		return true;
	/* Records about data stay until the data's tail has passed the last of them. */
	return entry->sequence + entry->span >= stream->lanes[0].tail;
}

bool root_predates(const struct layout_root *root, const struct layout_entry *entry)
{
	const struct layout_stream *stream = root_stream_in_slot(root, entry->slot);

	return entry->used && (!stream || entry->sequence >= stream->next_sequence);
}

uint64_t root_sequence(const struct layout_stream *stream, const struct layout_address *address)
{
	int32_t ahead = (int32_t)(address->sequence - (uint32_t)stream->next_sequence);

	return ahead < 0 && stream->next_sequence < (uint64_t)(-(int64_t)ahead)
		       ? 0
		       : stream->next_sequence + ahead;
}

bool root_has_expired(const struct layout_root *root, struct streamfs_handle handle)
{
	struct layout_address address = layout_unpack_handle(handle);
	const struct layout_stream *stream = root_stream_in_slot(root, address.slot);

	return !stream || !streamfs_handle_is_set(handle) ||
	       root_sequence(stream, &address) < stream->lanes[address.lane].tail;
}

/* Each lane's newest block may be nearly empty, so it does not count towards the guarantee. */
uint64_t root_protected_blocks(const struct layout_label *label, uint64_t guarantee,
			       unsigned int lanes)
{
	return guarantee ? (guarantee - 1) / label->block_size + 1 + lanes : 0;
}

/* Besides, each lane may keep one older block: an open one, or one that covers protected data. */
uint64_t root_reserved_blocks(const struct layout_label *label, uint64_t guarantee,
			      unsigned int lanes)
{
	return root_protected_blocks(label, guarantee, lanes) + lanes;
}

uint64_t streamfs_reserved_bytes(const struct streamfs_info *info, uint64_t guarantee,
				 unsigned int lanes)
{
	struct layout_label label = { .block_size = info->block_size };

	return root_reserved_blocks(&label, guarantee, lanes) * info->block_size;
}

uint64_t root_unreserved_blocks(const struct layout_label *label, const struct layout_root *root)
{
	uint64_t left = geometry_blocks(label) - geometry_spare_blocks(label);

	for (unsigned int slot = 0; slot < root->slots; slot++) {
		const struct layout_stream *stream = &root->streams[slot];
		uint64_t taken = 0;

		if (stream->id)
			taken = root_reserved_blocks(label, stream->guarantee, stream->lane_count);
		left -= taken < left ? taken : left;
	}
	return left;
}

void root_describe(const struct layout_label *label, const struct layout_root *root,
		   struct streamfs_info *info)
{
	*info = (struct streamfs_info){
		.version = label->version,
		.devices = label->device_count,
		.block_size = label->block_size,
		.max_record = layout_record_room(label->block_size - LAYOUT_BLOCK_HEADER),
		.size = (uint64_t)geometry_blocks(label) * label->block_size,
		.unreserved = root_unreserved_blocks(label, root) * label->block_size,
		.commit = root->commit,
		.commit_time = root->commit_time,
		.closed_cleanly = root->closed,
	};
	memcpy(info->uuid, label->uuid, sizeof(info->uuid));
}

void root_describe_stream(const struct layout_label *label, const struct layout_stream *stream,
			  struct streamfs_stream *description)
{
	*description = (struct streamfs_stream){
		.id = stream->id,
		.settings = { .guarantee = stream->guarantee, .lanes = stream->lane_count },
		.held_bytes = (stream->next_sequence - stream->lanes[0].tail) * label->block_size,
		.expired_bytes =
			(stream->lanes[0].tail - stream->first_sequence) * label->block_size,
		.expired_time = stream->expired_time,
	};
	memcpy(description->settings.name, stream->name, sizeof(stream->name));
	memcpy(description->settings.io_class, stream->io_class, sizeof(stream->io_class));
	memcpy(description->settings.note, stream->note, sizeof(stream->note));
	for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++) {
		description->lanes[lane].records = stream->lanes[lane].records;
		description->lanes[lane].bytes = stream->lanes[lane].bytes;
		description->lanes[lane].last = stream->lanes[lane].last;
	}
}
