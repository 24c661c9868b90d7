/* What reader.c, which fills the buffer, shares with the parsers of the two formats. */
#pragma once

#include <stdbool.h>
#include <string.h>

#include "capture/packet/file_format.h"
#include "capture/packet/reader.h"

/* The most that a parser may need at once. Larger blocks that hold no packet are skipped. */
#define READER_MAX_RECORD (1024U * 1024)

struct pcapng_interface {
	uint16_t link_type;
	uint8_t resolution; /* as in the file: a power of ten, or of two with the top bit set */
	uint32_t snap_length;
	int64_t offset_seconds;
};

struct packet_reader {
	char *name;
	int owned_fd;
	struct decompressor *input;
	struct packet_reader_progress progress;

	uint8_t *buffer;
	size_t capacity;
	size_t start, end;	/* the bytes not yet parsed */
	uint64_t buffer_offset; /* of buffer[0] in the decompressed file */
	size_t needed;		/* by the parser, from start, before it can go on */
	uint64_t to_skip;

	/* Gives packets from the buffer, or 0 having set needed or to_skip, or -errno. */
	int (*parse)(struct packet_reader *reader, struct packet *packets, size_t capacity,
		     struct error *error);
	bool swapped;

	struct {
		uint16_t link_type;
		uint16_t minor_version;
		uint32_t fraction_nanoseconds;
		size_t record_header_size; /* 0 before the file's header */
	} pcap;
	struct {
		struct pcapng_interface *interfaces;
		size_t interface_count;
		int64_t last_time;
	} pcapng;
};

static inline uint16_t reader_u16(const struct packet_reader *reader, const uint8_t *bytes)
{
	uint16_t value;

	memcpy(&value, bytes, sizeof(value));
	return reader->swapped ? __builtin_bswap16(value) : value;
}

static inline uint32_t reader_u32(const struct packet_reader *reader, const uint8_t *bytes)
{
	uint32_t value;

	memcpy(&value, bytes, sizeof(value));
	return reader->swapped ? __builtin_bswap32(value) : value;
}

/* The next length bytes, or NULL after asking for them. */
static inline const uint8_t *reader_peek(struct packet_reader *reader, size_t length)
{
	if (length <= reader->end - reader->start)
		return reader->buffer + reader->start;
	reader->needed = length;
	return NULL;
}

/* Both describe the record at start, and return -EBADMSG. */
__attribute__((format(printf, 3, 4))) int
reader_damaged(const struct packet_reader *reader, struct error *error, const char *format, ...);
int reader_packet_too_long(const struct packet_reader *reader, uint32_t length,
			   struct error *error);

bool pcap_file_has_magic(const uint8_t bytes[4]);
int pcap_file_parse(struct packet_reader *reader, struct packet *packets, size_t capacity,
		    struct error *error);
int pcapng_file_parse(struct packet_reader *reader, struct packet *packets, size_t capacity,
		      struct error *error);
