/*
 * A client's Initial packets of QUIC (RFC 9000, 9001 and 9369), which hold its ClientHello. Their
 * keys follow from their own headers.
 */
#pragma once

#include "capture/packet/payload.h"

#define QUIC_MIN_DATAGRAM 1200
#define QUIC_MAX_PACKET 4096

static inline bool may_start_quic(const uint8_t *bytes, size_t length)
{
	return length >= QUIC_MIN_DATAGRAM && *bytes & 0x80;
}

struct quic_initial {
	uint64_t connection; /* tells it from others between the same ports */
	size_t size;	     /* that it took of the datagram */
	size_t length;
	size_t next;
	uint8_t frames[QUIC_MAX_PACKET];
};

/* Decrypts the first packet in the bytes. False if it is no client's Initial. */
bool quic_open(struct quic_initial *initial, const uint8_t *bytes, size_t length);
/* Gives its next piece of the handshake; false at the end. */
bool quic_next_piece(struct quic_initial *initial, struct payload *piece);
