/*
 * The parsers that find host names in messages. Each takes bytes and a length, trusts none of
 * them, and gives only names that are whole, also from a message that is cut short.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NAME_SIZE 256

/* Names come in lower case, without a final dot, with '?' for a control character, and ended. */
struct name_sink {
	void (*take)(void *context, const char *name, size_t length);
	void *context;
};

/* Puts a name in that form and returns its length, which is 0 if it is empty or too long. */
size_t name_normalize(const void *bytes, size_t length, char name[NAME_SIZE]);
void name_emit(const struct name_sink *sink, const void *bytes, size_t length);

enum parse_outcome {
	PARSE_FOREIGN, /* the bytes start no such message */
	PARSE_SHORT,   /* more bytes may give more names */
	PARSE_DONE,
};

/* Questions, the owners of all records, and the names that answers point to. */
void parse_dns(const uint8_t *bytes, size_t length, const struct name_sink *sink);
/* The server name of a ClientHello that starts a DTLS datagram. */
void parse_dtls(const uint8_t *bytes, size_t length, const struct name_sink *sink);

/*
 * These read messages from a byte stream, from the start of one. With PARSE_SHORT, *used is where
 * the unfinished one starts.
 */
typedef enum parse_outcome stream_parser(const uint8_t *bytes, size_t length, size_t *used,
					 const struct name_sink *sink);
stream_parser parse_dns_stream;
stream_parser parse_http;	  /* the Host of each request, without its port */
stream_parser parse_tls;	  /* the server name of a ClientHello in records */
stream_parser parse_client_hello; /* the same of the bare handshake message */

/* Where in a segment a message may start after some preamble, or 0. */
size_t preamble_size(const uint8_t *bytes, size_t length);

static inline bool may_start_preamble(uint8_t byte)
{
	return byte == 'P' || byte == '\r' || byte == 20;
}

static inline bool may_start_http(uint8_t byte)
{
	return (uint8_t)(byte - 'A') < 26;
}

static inline bool may_start_tls(uint8_t byte)
{
	return byte == 22;
}
