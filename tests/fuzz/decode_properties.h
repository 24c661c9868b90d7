/* What holds of any packet at all. The unit test and the fuzzer both check it. */
#pragma once

#include "capture/packet/decoder.h"

static inline bool same_layer(const struct packet_layer *a, const struct packet_layer *b)
{
	return !memcmp(a, b, offsetof(struct packet_layer, icmp_code) + 1);
}

static inline bool same_fields(const struct packet_fields *a, const struct packet_fields *b)
{
	if (a->header_length != b->header_length || a->features != b->features ||
	    a->ether_type != b->ether_type || a->layer_count != b->layer_count ||
	    a->tag_count != b->tag_count || a->ethernet_count != b->ethernet_count)
		return false;
	for (unsigned i = 0; i < a->layer_count; i++)
		if (!same_layer(&a->layers[i], &b->layers[i]))
			return false;
	return !memcmp(a->tags, b->tags, a->tag_count * sizeof(a->tags[0])) &&
	       !memcmp(a->ethernet_offsets, b->ethernet_offsets,
		       a->ethernet_count * sizeof(a->ethernet_offsets[0]));
}

/* The fast path agrees with the general one, and header-only capture loses no field. */
static inline bool decodes_consistently(struct packet packet)
{
	struct packet_fields fast, stepped, snapped;

	packet_decode(&packet, &fast);
	packet_decode_in_steps(&packet, &stepped);
	if (fast.header_length > packet.captured_length)
		return false;
	packet.captured_length = fast.header_length;
	packet_decode(&packet, &snapped);
	return same_fields(&fast, &stepped) && same_fields(&fast, &snapped);
}
