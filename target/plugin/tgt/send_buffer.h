/* Bytes on their way to a non-blocking socket. Start from all zeros. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

struct send_buffer {
	uint8_t *bytes;
	size_t start, end, size;
};

static inline size_t send_buffer_length(const struct send_buffer *buffer)
{
	return buffer->end - buffer->start;
}

/* False when out of memory. */
bool send_buffer_add(struct send_buffer *buffer, const void *bytes, size_t length);
bool send_buffer_add_parts(struct send_buffer *buffer, const struct iovec *parts, int count);
/*
 * Sends what the socket takes of the buffer and then of `parts`, fewer than IOV_MAX, and keeps the
 * rest. False if the connection has failed, or when out of memory.
 */
bool send_buffer_send(struct send_buffer *buffer, int descriptor, const struct iovec *parts,
		      int count);
void send_buffer_release(struct send_buffer *buffer);
