/*
 * Puts the segments of one TCP connection in order, in bounded memory.
 *
 * Each sender's bytes come once and in sequence, and the two take turns as their packets did. A
 * segment waits until `window` bytes of later ones are held, so a hole is declared only when
 * nothing within that much traffic fills it. Where segments disagree, the one that arrived first
 * among those that continue the sequence wins, as in Wireshark.
 */
#pragma once

#include <stddef.h>

#include "capture/conversation/piece.h"

struct tcp_segment {
	const uint8_t *bytes;
	uint32_t captured, length; /* of its data; the second as it was sent */
	uint32_t sequence, acknowledged;
	uint8_t flags;
	unsigned int sender; /* 0 or 1 */
	int64_t time;
};

struct tcp_connection;

/* NULL if out of memory. */
struct tcp_connection *tcp_connection_create(const struct piece_reader *reader, size_t window);
void tcp_connection_destroy(struct tcp_connection *connection);

/* These return -ENOMEM, or what the reader did. */
int tcp_connection_add(struct tcp_connection *connection, const struct tcp_segment *segment);
int tcp_connection_finish(struct tcp_connection *connection);
