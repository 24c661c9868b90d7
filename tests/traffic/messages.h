/* The shortest messages that carry a name. Each function returns the length that it wrote. */
#pragma once

#include <stdio.h>
#include <string.h>

#include "common/bytes.h"

#define MESSAGE_SIZE 160

static inline size_t write_dns_question(uint8_t *to, const char *name)
{
	size_t end = 12;

	memset(to, 0, MESSAGE_SIZE);
	to[5] = 1;
	for (size_t length; (length = strcspn(name, ".")); name += length + !!name[length]) {
		to[end] = length;
		memcpy(to + end + 1, name, length);
		end += 1 + length;
	}
	to[end + 2] = to[end + 4] = 1;
	return end + 5;
}

static inline size_t write_client_hello(uint8_t *to, const char *name)
{
	/* Where each two-byte length is, of those that reach to the end. */
	static const uint8_t lengths[] = { 3, 7, 50, 54, 56, 59 };
	size_t end = 61 + strlen(name);

	memset(to, 0, MESSAGE_SIZE);
	to[0] = 22;
	to[1] = to[9] = to[10] = 3;
	to[2] = to[5] = to[47] = to[48] = 1;
	to[45] = 2;
	to[46] = 0x13;
	for (size_t i = 0; i < sizeof(lengths); i++)
		store_be16(to + lengths[i], end - lengths[i] - 2);
	memcpy(to + 61, name, strlen(name) + 1);
	return end;
}

static inline size_t write_http_request(uint8_t *to, const char *name)
{
	return snprintf((char *)to, MESSAGE_SIZE, "GET / HTTP/1.1\r\nHost: %s\r\n\r\n", name);
}
