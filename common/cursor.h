/*
 * Reads untrusted bytes without ever passing their end. A read that does not fit gives zero or
 * NULL and sets `overrun` for good, so a decoder may read all its fields and check once.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "common/bytes.h"

struct cursor {
	const uint8_t *next;
	size_t left;
	bool overrun;
};

static inline struct cursor cursor_over(const void *bytes, size_t length)
{
	return (struct cursor){ .next = bytes, .left = length };
}

/* Steps over `length` bytes and returns them. */
static inline const uint8_t *cursor_take(struct cursor *cursor, size_t length)
{
	const uint8_t *bytes = cursor->next;

	if (length > cursor->left) {
		cursor->overrun = true;
		cursor->left = 0;
		return NULL;
	}
	if (length)
		cursor->next += length;
	cursor->left -= length;
	return bytes;
}

static inline uint8_t cursor_u8(struct cursor *cursor)
{
	const uint8_t *bytes = cursor_take(cursor, 1);

	return bytes ? *bytes : 0;
}

static inline uint16_t cursor_le16(struct cursor *cursor)
{
	const uint8_t *bytes = cursor_take(cursor, 2);

	return bytes ? load_le16(bytes) : 0;
}

static inline uint16_t cursor_be16(struct cursor *cursor)
{
	const uint8_t *bytes = cursor_take(cursor, 2);

	return bytes ? load_be16(bytes) : 0;
}

static inline uint32_t cursor_be32(struct cursor *cursor)
{
	const uint8_t *bytes = cursor_take(cursor, 4);

	return bytes ? load_be32(bytes) : 0;
}

static inline uint64_t cursor_be64(struct cursor *cursor)
{
	const uint8_t *bytes = cursor_take(cursor, 8);

	return bytes ? load_be64(bytes) : 0;
}
