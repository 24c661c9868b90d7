#include "capture/cluster/message.h"

#include <errno.h>
#include <xxhash.h>

static const struct layout {
	size_t fixed_size;
	size_t item_size;
} layouts[MESSAGE_KINDS] = {
	[MESSAGE_HEARTBEAT] = { sizeof(struct heartbeat), sizeof(struct summary_run) },
	[MESSAGE_MANIFEST] = { 0, sizeof(struct summary_run) },
	[MESSAGE_SUMMARY] = { sizeof(struct chain_link), 0 },
	[MESSAGE_GROUP] = { 0, sizeof(uint64_t) },
	[MESSAGE_LOOKUP] = { sizeof(struct lookup), sizeof(struct run_name) },
	[MESSAGE_VERDICTS] = { 0, 1 },
	[MESSAGE_QUESTION] = { sizeof(struct question), 0 },
	[MESSAGE_FRAME] = { sizeof(struct reply_frame), 0 },
	[MESSAGE_CREDIT] = { sizeof(struct credit), 0 },
};

int message_encode(const struct message *message, struct array *bytes)
{
	const struct layout *layout = &layouts[message->kind];
	struct message_header header = { MESSAGE_MAGIC, MESSAGE_VERSION, message->kind,
					 message->count, message->tail_length };

	bytes->size = 0;
	if (!array_append(bytes, &header, sizeof(header)) ||
	    !array_append(bytes, &message->heartbeat, layout->fixed_size) ||
	    !array_append(bytes, message->items, message->count * layout->item_size) ||
	    !array_append(bytes, message->tail, message->tail_length))
		return -ENOMEM;
	return 0;
}

int message_decode(const void *bytes, size_t length, enum message_kind kind,
		   struct message *message)
{
	const struct layout *layout = &layouts[kind];
	const uint8_t *fixed = (const uint8_t *)bytes + sizeof(struct message_header);
	struct message_header header;
	uint64_t items_size;

	if (length < sizeof(header))
		return -EBADMSG;
	memcpy(&header, bytes, sizeof(header));
	if (header.magic != MESSAGE_MAGIC)
		return -EBADMSG;
	if (header.version != MESSAGE_VERSION)
		return -ENOTSUP;
	items_size = (uint64_t)header.count * layout->item_size;
	if (header.kind != kind || (header.count && !layout->item_size) ||
	    length != sizeof(header) + layout->fixed_size + items_size + header.tail_length)
		return -EBADMSG;
	*message = (struct message){ .kind = kind,
				     .items = fixed + layout->fixed_size,
				     .count = header.count,
				     .tail = fixed + layout->fixed_size + items_size,
				     .tail_length = header.tail_length };
	memcpy(&message->heartbeat, fixed, layout->fixed_size);
	return 0;
}

void message_item(const struct message *message, size_t index, void *item)
{
	size_t size = layouts[message->kind].item_size;

	memcpy(item, (const uint8_t *)message->items + index * size, size);
}

int message_put_packet(struct array *bytes, const struct packet *packet, const char *stream)
{
	struct packet_record record = { packet->time, packet->captured_length, packet->wire_length,
					packet->link_type, strlen(stream) + 1 };

	if (!array_reserve(bytes, sizeof(record) + record.stream_size + record.captured_length))
		return -ENOMEM;
	array_append(bytes, &record, sizeof(record));
	array_append(bytes, stream, record.stream_size);
	array_append(bytes, packet->data, record.captured_length);
	return 0;
}

int message_take_packet(struct cursor *cursor, struct packet *packet, const char **stream)
{
	struct packet_record record;
	const uint8_t *bytes;

	if (!cursor->left)
		return 0;
	bytes = cursor_take(cursor, sizeof(record));
	if (!bytes)
		return -EBADMSG;
	memcpy(&record, bytes, sizeof(record));
	*stream = (const char *)cursor_take(cursor, record.stream_size);
	*packet = (struct packet){ .data = cursor_take(cursor, record.captured_length),
				   .time = record.time,
				   .captured_length = record.captured_length,
				   .wire_length = record.wire_length,
				   .link_type = record.link_type };
	if (cursor->overrun || !record.stream_size || record.stream_size > STREAMFS_NAME_SIZE ||
	    (*stream)[record.stream_size - 1] || record.captured_length > PACKET_MAX_LENGTH ||
	    (uint64_t)record.time > PACKET_MAX_TIME)
		return -EBADMSG;
	return 1;
}

uint64_t message_hash(const void *bytes, size_t length)
{
	uint64_t hash = XXH3_64bits(bytes, length);

	return hash ? hash : 1;
}

uint64_t message_chain(uint64_t previous, uint64_t hash)
{
	const uint64_t words[] = { previous, hash };

	return message_hash(words, sizeof(words));
}
