/* The server name of a TLS ClientHello (RFC 8446 and RFC 6066). */
#include <string.h>

#include "capture/names/parse.h"
#include "common/bytes.h"
#include "common/macros.h"

#define RECORD_HEADER_SIZE 5
#define CLIENT_HELLO 1
#define SESSION_ID_OFFSET 34 /* after the version and random */
#define EXTENSION_SERVER_NAME 0
/* Of a ClientHello that is spread over several records. */
#define MAX_JOINED_SIZE 16384U

static void take_server_name(const uint8_t *extension, size_t size, const struct name_sink *sink)
{
	/* The list's length, then its first entry: the type of name, which is 0, and a length. */
	if (size >= 5 && !extension[2] && load_be16(extension + 3) <= size - 5)
		name_emit(sink, extension + 5, load_be16(extension + 3));
}

/* Reads what follows the handshake's header. Returns whether it got to the server name. */
static bool read_hello(const uint8_t *bytes, size_t length, bool has_cookie,
		       const struct name_sink *sink)
{
	/* The session, DTLS's cookie, cipher suites and compression each start with their length.
	 */
	const uint8_t length_sizes[] = { 1, has_cookie, 2, 1 };
	size_t offset = SESSION_ID_OFFSET;
	size_t size;

	for (size_t i = 0; i < ARRAY_LENGTH(length_sizes); i++) {
		if (offset + length_sizes[i] > length)
			return false;
		if (length_sizes[i] == 1)
			offset += 1 + bytes[offset];
		else if (length_sizes[i] == 2)
			offset += 2 + load_be16(bytes + offset);
	}
	for (offset += 2; offset + 4 <= length; offset += 4 + size) {
		size = load_be16(bytes + offset + 2);
		if (load_be16(bytes + offset) == EXTENSION_SERVER_NAME &&
		    offset + 4 + size <= length) {
			take_server_name(bytes + offset + 4, size, sink);
			return true;
		}
	}
	return false;
}

enum parse_outcome parse_client_hello(const uint8_t *bytes, size_t length, size_t *used,
				      const struct name_sink *sink)
{
	*used = 0;
	if ((length && bytes[0] != CLIENT_HELLO) || (length > 1 && bytes[1]))
		return PARSE_FOREIGN;
	if (length < 4)
		return PARSE_SHORT;

	size_t size = load_be16(bytes + 2);

	return read_hello(bytes + 4, MIN(size, length - 4), false, sink) || size <= length - 4
		       ? PARSE_DONE
		       : PARSE_SHORT;
}

void parse_dtls(const uint8_t *bytes, size_t length, const struct name_sink *sink)
{
	/* The record's header has 13 bytes, and the handshake's 12 with the fragment's offset at 6.
	 */
	if (length > 25 && may_start_tls(bytes[0]) && bytes[1] == 0xfe && !load_be16(bytes + 3) &&
	    bytes[13] == CLIENT_HELLO && !bytes[19] && !load_be16(bytes + 20))
		read_hello(bytes + 25, MIN(load_be16(bytes + 23), length - 25), true, sink);
}

static bool may_be_handshake_record(const uint8_t *bytes, size_t length)
{
	return (length < 1 || may_start_tls(bytes[0])) && (length < 2 || bytes[1] == 3) &&
	       (length < 3 || bytes[2] <= 4);
}

enum parse_outcome parse_tls(const uint8_t *bytes, size_t length, size_t *used,
			     const struct name_sink *sink)
{
	uint8_t joined[MAX_JOINED_SIZE];
	size_t joined_size = 0;
	size_t offset = 0;

	*used = 0;
	if (!may_be_handshake_record(bytes, length))
		return PARSE_FOREIGN;
	if (length <= RECORD_HEADER_SIZE)
		return PARSE_SHORT;

	size_t first = MIN(load_be16(bytes + 3), length - RECORD_HEADER_SIZE);
	enum parse_outcome outcome =
		parse_client_hello(bytes + RECORD_HEADER_SIZE, first, used, sink);

	if (outcome != PARSE_SHORT || RECORD_HEADER_SIZE + first == length)
		return outcome;
	/* Clients cut a ClientHello into records to get past filters. */
	while (offset + RECORD_HEADER_SIZE <= length &&
	       may_be_handshake_record(bytes + offset, length - offset)) {
		size_t stated = load_be16(bytes + offset + 3);
		size_t size = MIN(stated, length - offset - RECORD_HEADER_SIZE);

		size = MIN(size, sizeof(joined) - joined_size);
		memcpy(joined + joined_size, bytes + offset + RECORD_HEADER_SIZE, size);
		joined_size += size;
		offset += RECORD_HEADER_SIZE + stated;
	}
	outcome = parse_client_hello(joined, joined_size, used, sink);
	if (outcome == PARSE_SHORT && offset + RECORD_HEADER_SIZE <= length)
		return PARSE_DONE;
	return outcome;
}
