/* What may come before a request or a ClientHello in its segment. */
#include <string.h>

#include "capture/names/parse.h"
#include "common/bytes.h"
#include "common/macros.h"

#define PROXY_1_MAX_SIZE 107U
#define PROXY_2_HEADER_SIZE 16

#define STARTS_WITH(bytes, length, text) \
	((length) >= sizeof(text) - 1 && !memcmp(bytes, text, sizeof(text) - 1))

static size_t stated_size(const uint8_t *bytes, size_t length)
{
	/* A load balancer's PROXY header, as text or in binary. */
	if (STARTS_WITH(bytes, length, "PROXY ")) {
		const uint8_t *end = memchr(bytes, '\n', MIN(length, PROXY_1_MAX_SIZE));

		return end ? end + 1 - bytes : 0;
	}
	if (length >= PROXY_2_HEADER_SIZE && STARTS_WITH(bytes, length, "\r\n\r\n\0\r\nQUIT\n"))
		return PROXY_2_HEADER_SIZE + load_be16(bytes + PROXY_2_HEADER_SIZE - 2);
	/* HTTP servers ignore an empty line. */
	if (STARTS_WITH(bytes, length, "\r\n"))
		return 2;
	/* TLS 1.3 sends a ChangeCipherSpec before a second ClientHello. */
	return STARTS_WITH(bytes, length, "\24\3\3\0\1\1") ? 6 : 0;
}

size_t preamble_size(const uint8_t *bytes, size_t length)
{
	size_t size = stated_size(bytes, length);

	return size < length && (may_start_tls(bytes[size]) || may_start_http(bytes[size])) ? size
											    : 0;
}
