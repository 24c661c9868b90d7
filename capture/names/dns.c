/* DNS messages (RFC 1035), which multicast DNS and LLMNR use too. */
#include <arpa/nameser.h>
#include <string.h>

#include "capture/names/parse.h"
#include "common/bytes.h"
#include "common/macros.h"

#define LAST_OPCODE 6
#define MAX_POINTERS 128

struct dns_message {
	const uint8_t *bytes;
	size_t length;
	const struct name_sink *sink;
};

/* Emits the name at `offset` and returns where it ends, or 0 if it is malformed or cut off. */
static size_t take_name(const struct dns_message *message, size_t offset)
{
	const uint8_t *bytes = message->bytes;
	uint8_t name[NAME_SIZE];
	size_t length = 0;
	size_t end = 0;

	for (int pointers = 0; offset < message->length && pointers <= MAX_POINTERS;) {
		size_t label = bytes[offset];

		if (!label) {
			name_emit(message->sink, name, length);
			return end ? end : offset + 1;
		}
		if (label >= NS_CMPRSFLGS && offset + 2 <= message->length) {
			end = end ? end : offset + 2;
			offset = load_be16(bytes + offset) & 0x3fff;
			pointers++;
			continue;
		}
		if (label > NS_MAXLABEL || offset + 1 + label > message->length ||
		    length + label + 1 > sizeof(name))
			break;
		memcpy(name + length, bytes + offset + 1, label);
		length += label;
		name[length++] = '.';
		offset += 1 + label;
	}
	return 0;
}

/* Where a record's data names a host, or -1. */
static int target_offset(uint16_t type)
{
	switch (type) {
	case ns_t_cname:
	case ns_t_dname:
	case ns_t_ns:
	case ns_t_ptr:
		return 0;
	case ns_t_mx:
		return 2;
	case ns_t_srv:
		return 6;
	default:
		return -1;
	}
}

static size_t take_record(const struct dns_message *message, size_t offset, bool is_answer)
{
	offset = take_name(message, offset);
	if (!offset || offset + NS_RRFIXEDSZ > message->length)
		return 0;

	uint16_t type = load_be16(message->bytes + offset);
	int size = load_be16(message->bytes + offset + 8);
	int target = is_answer || type == ns_t_cname ? target_offset(type) : -1;

	offset += NS_RRFIXEDSZ;
	if (target >= 0 && target < size)
		take_name(message, offset + target);
	return offset + size;
}

void parse_dns(const uint8_t *bytes, size_t length, const struct name_sink *sink)
{
	const struct dns_message message = { bytes, length, sink };
	size_t offset = NS_HFIXEDSZ;

	if (length <= NS_HFIXEDSZ)
		return;

	unsigned int answers = load_be16(bytes + 6);
	unsigned int records = answers + load_be16(bytes + 8) + load_be16(bytes + 10);

	for (unsigned int left = load_be16(bytes + 4); left && offset; left--) {
		offset = take_name(&message, offset);
		offset += offset ? NS_QFIXEDSZ : 0;
	}
	for (unsigned int i = 0; i < records && offset; i++)
		offset = take_record(&message, offset, i < answers);
}

/* Tells the start of a message from the middle of one, as far as the bytes go. */
static bool is_plausible(const uint8_t *bytes, size_t length)
{
	const uint8_t *header = bytes + 2;

	if (length >= 2 && load_be16(bytes) < NS_HFIXEDSZ)
		return false;
	if (length < 2 + NS_HFIXEDSZ)
		return true;

	size_t questions = load_be16(header + 4);
	size_t records = load_be16(header + 6) + load_be16(header + 8) + load_be16(header + 10);

	return (header[2] >> 3 & 15) <= LAST_OPCODE && questions < 16 &&
	       NS_HFIXEDSZ + questions * (1 + NS_QFIXEDSZ) + records * (1 + NS_RRFIXEDSZ) <=
		       load_be16(bytes);
}

enum parse_outcome parse_dns_stream(const uint8_t *bytes, size_t length, size_t *used,
				    const struct name_sink *sink)
{
	for (*used = 0; *used < length;) {
		const uint8_t *next = bytes + *used;
		size_t left = length - *used;

		if (!is_plausible(next, left))
			return *used ? PARSE_DONE : PARSE_FOREIGN;
		if (left < 2)
			return PARSE_SHORT;

		size_t size = load_be16(next);

		parse_dns(next + 2, MIN(size, left - 2), sink);
		if (size > left - 2)
			return PARSE_SHORT;
		*used += 2 + size;
	}
	return PARSE_DONE;
}
