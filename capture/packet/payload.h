/* Where the data of a decoded layer lies, without the link's padding and within what was captured.
 */
#pragma once

#include <netinet/in.h>

#include "capture/packet/decode.h"
#include "common/bytes.h"

struct payload {
	const uint8_t *bytes;
	uint32_t length;
	bool cut;	   /* the datagram has more than was captured */
	uint32_t position; /* TCP's sequence number of the first byte, or a fragment's offset */
};

struct ip_fragment {
	struct payload data;
	uint32_t id;
	uint8_t protocol; /* of the first header in the datagram's data */
	bool is_last;
};

/* What follows `start`, up to the end of the layer's datagram. */
static inline struct payload payload_from(const struct packet *packet,
					  const struct packet_layer *layer, uint32_t start)
{
	bool ipv6 = layer->family == FAMILY_IPV6;
	uint32_t stated = load_be16(packet->data + layer->offset + (ipv6 ? 4 : 2));
	/* Offloaded frames state no length. */
	uint32_t end = stated ? layer->offset + stated + (ipv6 ? 40 : 0) : packet->captured_length;
	bool cut = end > packet->captured_length;

	if (cut)
		end = packet->captured_length;
	if (start > end)
		start = end;
	return (struct payload){ packet->data + start, end - start, cut, 0 };
}

/* What follows the header of TCP or UDP, or SCTP's common header. Empty for other layers. */
static inline struct payload payload_of(const struct packet *packet,
					const struct packet_layer *layer)
{
	struct payload payload = { 0 };
	uint32_t header = UINT32_MAX;

	if (!(layer->flags & LAYER_HAS_PORTS))
		return payload;
	payload = payload_from(packet, layer, layer->transport_offset);
	if (layer->protocol == IPPROTO_UDP) {
		header = 8;
	} else if (layer->protocol == IPPROTO_SCTP) {
		header = 12;
	} else if (layer->protocol == IPPROTO_TCP && payload.length >= 20 &&
		   payload.bytes[12] >> 4 >= 5) {
		header = (payload.bytes[12] >> 4) * 4;
		/* A SYN takes a number of its own. */
		payload.position = load_be32(payload.bytes + 4) + (payload.bytes[13] >> 1 & 1);
	}
	if (header > payload.length)
		header = payload.length;
	payload.bytes += header;
	payload.length -= header;
	return payload;
}

/* False if the layer is no fragment, or its headers are cut off. */
bool ip_fragment_of(const struct packet *packet, const struct packet_layer *layer,
		    struct ip_fragment *fragment);
