/* Which IP fragments make up one datagram, as a receiver would have it. */
#pragma once

#include <stddef.h>

#include "capture/packet/decode.h"

/* How long a receiver waits for the rest. */
#define DATAGRAM_LIFE_NS 60000000000LL

/* It has no padding. Senders use a key again, so it is not enough to tell datagrams apart. */
struct datagram_key {
	struct address source, destination;
	uint32_t id;
	uint32_t protocol; /* 0 in IPv6, where it is no part of the key */
};

struct datagram_part {
	int64_t time;
	uint32_t start, end; /* of its data in the datagram's, however much was captured */
	bool is_last;
};

/* False unless the layer is a fragment, and not one that an ICMP error quotes. */
bool datagram_part_of(const struct packet *packet, const struct packet_layer *layer,
		      struct datagram_key *key, struct datagram_part *part);

/*
 * Takes parts with one key, in the order of their arrival and `stride` bytes apart. Returns how
 * many of the first belong to one datagram, which is at least one.
 */
size_t datagram_extent(const struct datagram_part *parts, size_t count, size_t stride,
		       bool *is_whole);
