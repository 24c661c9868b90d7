/* The classic pcap format. */
#include "capture/packet/reader_state.h"

static bool is_magic(uint32_t value)
{
	return value == PCAP_MAGIC_MICROSECONDS || value == PCAP_MAGIC_NANOSECONDS ||
	       value == PCAP_MAGIC_MODIFIED;
}

bool pcap_file_has_magic(const uint8_t bytes[4])
{
	uint32_t value;

	memcpy(&value, bytes, sizeof(value));
	return is_magic(value) || is_magic(__builtin_bswap32(value));
}

/* "cat a.pcap b.pcap" puts a file's header where a record should be. */
static bool is_file_header(const uint8_t *bytes)
{
	return pcap_file_has_magic(bytes) &&
	       (!memcmp(bytes + 4, "\2\0\4\0", 4) || !memcmp(bytes + 4, "\0\2\0\4", 4));
}

static int parse_file_header(struct packet_reader *reader, struct error *error)
{
	const uint8_t *header = reader_peek(reader, PCAP_FILE_HEADER_SIZE);

	if (!header)
		return 0;
	if (!is_magic(reader_u32(reader, header)))
		reader->swapped = !reader->swapped;

	uint32_t magic = reader_u32(reader, header);
	uint16_t major_version = reader_u16(reader, header + 4);

	if (major_version != 2)
		return reader_damaged(reader, error, "pcap version %u is unknown", major_version);
	reader->pcap.minor_version = reader_u16(reader, header + 6);
	reader->pcap.fraction_nanoseconds = magic == PCAP_MAGIC_NANOSECONDS ? 1 : 1000;
	reader->pcap.record_header_size =
		PCAP_RECORD_HEADER_SIZE + (magic == PCAP_MAGIC_MODIFIED ? 8 : 0);
	/* The upper half tells of frame checksums. */
	reader->pcap.link_type = reader_u32(reader, header + 20) & 0xffff;
	reader->start += PCAP_FILE_HEADER_SIZE;
	return 0;
}

int pcap_file_parse(struct packet_reader *reader, struct packet *packets, size_t capacity,
		    struct error *error)
{
	size_t header_size = reader->pcap.record_header_size;
	const uint8_t *record;
	size_t count = 0;

	if (!header_size)
		return parse_file_header(reader, error);
	while (count < capacity && (record = reader_peek(reader, header_size))) {
		uint32_t captured = reader_u32(reader, record + 8);
		uint32_t wire = reader_u32(reader, record + 12);

		if (!captured && is_file_header(record))
			return count ? (int)count : parse_file_header(reader, error);
		/* Writers before version 2.3, and some of it, had the lengths the other way round.
		 */
		if (reader->pcap.minor_version < 4 && captured > wire) {
			wire = captured;
			captured = reader_u32(reader, record + 12);
		}
		if (captured > PACKET_MAX_LENGTH)
			return count ? (int)count : reader_packet_too_long(reader, captured, error);
		if (!reader_peek(reader, header_size + captured))
			break;

		int64_t fraction = reader_u32(reader, record + 4);

		packets[count++] = (struct packet){
			.data = record + header_size,
			.time = reader_u32(reader, record) * NANOSECONDS +
				fraction * reader->pcap.fraction_nanoseconds,
			.captured_length = captured,
			.wire_length = wire,
			.link_type = reader->pcap.link_type,
		};
		reader->start += header_size + captured;
	}
	return count;
}
