/* The pcapng format. Blocks that hold neither a packet nor what is needed to read one are skipped.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "capture/packet/reader_state.h"
#include "common/error.h"

#define MAX_INTERFACES 65536U
#define BLOCK_OVERHEAD 12U /* the type, and the length at both ends */
#define RESOLUTION_BINARY 0x80

struct block {
	uint32_t type;
	const uint8_t *body;
	size_t size;
};

static int64_t load_signed_64(const struct packet_reader *reader, const uint8_t *bytes)
{
	uint64_t value;

	memcpy(&value, bytes, sizeof(value));
	return (int64_t)(reader->swapped ? __builtin_bswap64(value) : value);
}

static int parse_section(struct packet_reader *reader, const struct block *block,
			 struct error *error)
{
	if (block->size < 16)
		return reader_damaged(reader, error, "a section header is too short");

	uint16_t major_version = reader_u16(reader, block->body + 4);

	if (major_version != 1)
		return reader_damaged(reader, error, "pcapng version %u is unknown", major_version);
	reader->pcapng.interface_count = 0;
	return 0;
}

static void parse_interface_options(const struct packet_reader *reader, const struct block *block,
				    struct pcapng_interface *interface)
{
	for (size_t offset = 8; offset + 4 <= block->size;) {
		uint16_t code = reader_u16(reader, block->body + offset);
		size_t length = reader_u16(reader, block->body + offset + 2);
		const uint8_t *value = block->body + offset + 4;

		if (code == PCAPNG_OPTION_END || offset + 4 + length > block->size)
			return;
		if (code == PCAPNG_TIME_RESOLUTION && length == 1)
			interface->resolution = *value;
		if (code == PCAPNG_TIME_OFFSET && length == 8)
			interface->offset_seconds = load_signed_64(reader, value);
		offset += 4 + (length + 3) / 4 * 4;
	}
}

static int parse_interface(struct packet_reader *reader, const struct block *block,
			   struct error *error)
{
	size_t count = reader->pcapng.interface_count;

	if (block->size < 8)
		return reader_damaged(reader, error, "an interface description is too short");
	if (count == MAX_INTERFACES)
		return reader_damaged(reader, error, "a section has over %u interfaces",
				      MAX_INTERFACES);

	struct pcapng_interface *interfaces =
		reallocarray(reader->pcapng.interfaces, count + 1, sizeof(*interfaces));

	if (!interfaces)
		return error_set(error, -ENOMEM, "%s: out of memory", reader->name);
	interfaces[count] = (struct pcapng_interface){
		.link_type = reader_u16(reader, block->body),
		.snap_length = reader_u32(reader, block->body + 4),
		.resolution = 6,
	};
	parse_interface_options(reader, block, &interfaces[count]);
	reader->pcapng.interfaces = interfaces;
	reader->pcapng.interface_count++;
	return 0;
}

static int64_t time_from_ticks(struct packet_reader *reader,
			       const struct pcapng_interface *interface, uint64_t ticks)
{
	unsigned exponent = interface->resolution & ~RESOLUTION_BINARY;
	__int128 time = ticks;

	if (interface->resolution & RESOLUTION_BINARY) {
		time = time * NANOSECONDS >> exponent;
	} else {
		for (; exponent < 9; exponent++)
			time *= 10;
		for (; exponent > 9 && time; exponent--)
			time = (uint64_t)time / 10;
	}
	time += (__int128)interface->offset_seconds * NANOSECONDS;
	if (time >= 0 && time <= PACKET_MAX_TIME)
		return (int64_t)time;
	reader->progress.times_clamped++;
	return time < 0 ? 0 : PACKET_MAX_TIME;
}

/* Returns 1, for one packet. */
static int parse_packet(struct packet_reader *reader, const struct block *block,
			struct packet *packet, struct error *error)
{
	bool simple = block->type == PCAPNG_SIMPLE_PACKET;
	size_t header_size = simple ? 4 : 20;
	const uint8_t *body = block->body;
	uint32_t index = 0;

	if (block->size < header_size)
		return reader_damaged(reader, error, "a packet block is too short");
	if (!simple)
		index = block->type == PCAPNG_PACKET ? reader_u32(reader, body)
						     : reader_u16(reader, body);
	if (index >= reader->pcapng.interface_count)
		return reader_damaged(
			reader, error,
			"a packet names interface %" PRIu32 ", which is not described", index);

	const struct pcapng_interface *interface = &reader->pcapng.interfaces[index];
	uint32_t wire = reader_u32(reader, body + header_size - 4);
	uint32_t captured = simple ? wire : reader_u32(reader, body + 12);

	if (simple && interface->snap_length && captured > interface->snap_length)
		captured = interface->snap_length;
	if (captured > PACKET_MAX_LENGTH)
		return reader_packet_too_long(reader, captured, error);
	if (captured > block->size - header_size)
		return reader_damaged(reader, error, "a packet is longer than its block");
	/* A simple packet has no time. That of the one before keeps it in its place. */
	if (!simple)
		reader->pcapng.last_time =
			time_from_ticks(reader, interface,
					(uint64_t)reader_u32(reader, body + 4) << 32 |
						reader_u32(reader, body + 8));
	*packet = (struct packet){
		.data = body + header_size,
		.time = reader->pcapng.last_time,
		.captured_length = captured,
		.wire_length = wire,
		.link_type = interface->link_type,
	};
	return 1;
}

static bool is_wanted(uint32_t type)
{
	return type == PCAPNG_PACKET || type == PCAPNG_SECTION || type == PCAPNG_INTERFACE ||
	       type == PCAPNG_SIMPLE_PACKET || type == PCAPNG_OLD_PACKET;
}

/* Returns the number of packets in the next block, which it steps over if all of it is there. */
static int parse_block(struct packet_reader *reader, struct packet *packet, struct error *error)
{
	const uint8_t *bytes = reader_peek(reader, BLOCK_OVERHEAD);

	if (!bytes)
		return 0;

	uint32_t type = reader_u32(reader, bytes);

	if (type == PCAPNG_SECTION && reader_u32(reader, bytes + 8) != PCAPNG_BYTE_ORDER_MAGIC) {
		reader->swapped = !reader->swapped;
		if (reader_u32(reader, bytes + 8) != PCAPNG_BYTE_ORDER_MAGIC)
			return reader_damaged(reader, error, "a section has no byte-order mark");
	}

	uint32_t stated = reader_u32(reader, bytes + 4);
	/* Some writers leave the padding out of the length. */
	uint64_t length = ((uint64_t)stated + 3) / 4 * 4;

	if (stated < BLOCK_OVERHEAD || (length > READER_MAX_RECORD && is_wanted(type)))
		return reader_damaged(reader, error,
				      "a block claims %" PRIu32 " bytes, outside %u to %u", stated,
				      BLOCK_OVERHEAD, READER_MAX_RECORD);
	reader->progress.skipped_secrets |= type == PCAPNG_SECRETS;
	if (length > READER_MAX_RECORD) {
		reader->to_skip = length;
		return 0;
	}
	if (!reader_peek(reader, length))
		return 0;
	if (((uint64_t)reader_u32(reader, bytes + length - 4) + 3) / 4 * 4 != length)
		return reader_damaged(reader, error, "the lengths at a block's two ends differ");

	struct block block = { type, bytes + 8, length - BLOCK_OVERHEAD };
	int count = 0;

	if (type == PCAPNG_SECTION)
		count = parse_section(reader, &block, error);
	else if (type == PCAPNG_INTERFACE)
		count = parse_interface(reader, &block, error);
	else if (is_wanted(type))
		count = parse_packet(reader, &block, packet, error);
	if (count >= 0)
		reader->start += length;
	return count;
}

int pcapng_file_parse(struct packet_reader *reader, struct packet *packets, size_t capacity,
		      struct error *error)
{
	size_t count = 0;

	while (count < capacity && !reader->needed && !reader->to_skip) {
		int status = parse_block(reader, &packets[count], error);

		/* The next call meets the fault again, once these packets are handed over. */
		if (status < 0)
			return count ? (int)count : status;
		count += status;
	}
	return count;
}
