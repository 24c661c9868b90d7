/* Bytes on their way to a non-blocking socket. Start from all zeros. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct outbox {
	uint8_t *bytes;
	size_t start, end, size;
};

static inline size_t outbox_length(const struct outbox *outbox)
{
	return outbox->end - outbox->start;
}

/* False when out of memory. */
bool outbox_add(struct outbox *outbox, const void *bytes, size_t length);
/*
 * Sends what the socket takes of the outbox, and then of `more`. Returns how much of `more` went,
 * or -1 if the connection has failed.
 */
ptrdiff_t outbox_send(struct outbox *outbox, int descriptor, void *more, size_t length);
void outbox_release(struct outbox *outbox);
