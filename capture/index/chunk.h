/* Packs packets into a chunk and takes them out again. Both directions are on the hot path. */
#pragma once

#include <errno.h>

#include "capture/index/format.h"
#include "capture/packet/packet.h"

/* What the next short header is relative to. */
struct chunk_context {
	int64_t time;
	int32_t link_type; /* -1 before the first packet */
};

#define CHUNK_START ((struct chunk_context){ .link_type = -1 })

static inline uint32_t chunk_space_needed(const struct packet *packet)
{
	return sizeof(struct long_packet_header) + packet->captured_length;
}

/* Writes the packet at `to` and returns how many bytes that took. */
static inline uint32_t chunk_put(uint8_t *to, struct chunk_context *context,
				 const struct packet *packet)
{
	int64_t step = packet->time - context->time;
	uint32_t size;

	if (packet->link_type == context->link_type && step == (int32_t)step &&
	    packet->captured_length < LONG_PACKET_MARK && packet->wire_length <= UINT16_MAX) {
		struct short_packet_header header = { packet->captured_length, packet->wire_length,
						      (int32_t)step };

		size = sizeof(header);
		memcpy(to, &header, sizeof(header));
	} else {
		struct long_packet_header header = { .mark = LONG_PACKET_MARK,
						     .link_type = packet->link_type,
						     .captured_length = packet->captured_length,
						     .time = packet->time,
						     .wire_length = packet->wire_length };

		size = sizeof(header);
		memcpy(to, &header, sizeof(header));
		context->link_type = packet->link_type;
	}
	context->time = packet->time;
	if (packet->captured_length)
		memcpy(to + size, packet->data, packet->captured_length);
	return size + packet->captured_length;
}

static inline struct totals chunk_header_totals(const struct chunk_header *header)
{
	return (struct totals){ header->min_time, header->max_time, header->packets, 0 };
}

struct chunk_reader {
	struct chunk_header header;
	struct chunk_context context;
	const uint8_t *next;
	const uint8_t *end;
};

/* -EBADMSG if the bytes are no chunk, and -ENOTSUP if a later release wrote it. */
static inline int chunk_open(struct chunk_reader *reader, const void *bytes, size_t length)
{
	if (length < sizeof(reader->header))
		return -EBADMSG;
	memcpy(&reader->header, bytes, sizeof(reader->header));
	if (!reader->header.version || reader->header.version > ARCHIVE_VERSION)
		return reader->header.version ? -ENOTSUP : -EBADMSG;
	if (reader->header.min_time < 0 || reader->header.min_time > reader->header.max_time ||
	    reader->header.max_time > PACKET_MAX_TIME)
		return -EBADMSG;
	reader->context = CHUNK_START;
	reader->next = (const uint8_t *)bytes + sizeof(reader->header);
	reader->end = (const uint8_t *)bytes + length;
	return 0;
}

/* Returns 1 with a packet that points into the chunk, 0 at the end, or -EBADMSG. */
static inline __attribute__((always_inline)) int chunk_next(struct chunk_reader *reader,
							    struct packet *packet)
{
	size_t left = reader->end - reader->next;
	struct short_packet_header brief;
	struct long_packet_header full;
	size_t size = sizeof(brief);

	if (left < size)
		return left ? -EBADMSG : 0;
	memcpy(&brief, reader->next, sizeof(brief));
	if (brief.captured_length != LONG_PACKET_MARK) {
		packet->time = (int64_t)((uint64_t)reader->context.time + brief.time_step);
		packet->captured_length = brief.captured_length;
		packet->wire_length = brief.wire_length;
	} else {
		size = sizeof(full);
		if (left < size)
			return -EBADMSG;
		memcpy(&full, reader->next, sizeof(full));
		reader->context.link_type = full.link_type;
		packet->time = full.time;
		packet->captured_length = full.captured_length;
		packet->wire_length = full.wire_length;
	}
	if (packet->captured_length > left - size || packet->captured_length > PACKET_MAX_LENGTH ||
	    (uint64_t)packet->time > PACKET_MAX_TIME || reader->context.link_type < 0)
		return -EBADMSG;
	packet->link_type = reader->context.link_type;
	packet->data = reader->next + size;
	reader->context.time = packet->time;
	reader->next = packet->data + packet->captured_length;
	return 1;
}
