/*
 * The decoder's short cut for the commonest packets: Ethernet, at most one VLAN tag, IP with no
 * options or fragments, and TCP or untunnelled UDP. It is inline so that a loop over every packet
 * keeps the fields in registers, and pays only for those that it uses.
 */
#pragma once

#include <netinet/in.h>

#include "capture/packet/decoder.h"

struct plain_packet {
	struct packet_layer layer;
	uint32_t header_length;
	uint16_t features;
	uint16_t vlan;
};

/* The TCP or UDP header starts at `offset`, and the datagram ends at `end`. */
static inline __attribute__((always_inline)) bool decode_plain_transport(const uint8_t *data,
									 uint32_t offset,
									 uint32_t end,
									 struct plain_packet *plain)
{
	struct packet_layer *layer = &plain->layer;
	const uint8_t *header = data + offset;
	uint32_t length = 8;

	if (offset + length > end)
		return false;
	layer->source_port = load_be16(header);
	layer->destination_port = load_be16(header + 2);
	if (layer->protocol == IPPROTO_TCP) {
		if (offset + 20 > end || header[12] < 5 << 4)
			return false;
		length = (header[12] >> 4) * 4;
		layer->flags = LAYER_HAS_PORTS | LAYER_HAS_TCP_FLAGS;
		layer->tcp_flags = header[13];
	} else if (layer->protocol == IPPROTO_UDP &&
		   !step_for_udp_ports(layer->source_port, layer->destination_port).decode) {
		layer->flags = LAYER_HAS_PORTS;
		layer->tcp_flags = 0;
	} else {
		return false;
	}
	layer->extensions = 0;
	layer->transport_offset = offset;
	layer->icmp_type = 0;
	layer->icmp_code = 0;
	plain->header_length = MIN(offset + length, end);
	return true;
}

/* False for any other packet, which needs packet_decode_in_steps(). */
static inline __attribute__((always_inline)) bool decode_plain(const struct packet *packet,
							       struct plain_packet *plain)
{
	struct packet_layer *layer = &plain->layer;
	const uint8_t *data = packet->data;
	uint32_t captured = packet->captured_length;
	uint32_t offset = 14;
	uint32_t end;

	if (packet->link_type != LINK_ETHERNET || captured < 14 + 20 + 8)
		return false;

	uint16_t type = load_be16(data + 12);

	plain->features = 0;
	plain->vlan = 0;
	if (type == ETHER_VLAN) {
		plain->features = FEATURE_VLAN;
		plain->vlan = load_be16(data + 14) & 0xfff;
		type = load_be16(data + 16);
		offset += 4;
	}

	const uint8_t *ip = data + offset;

	layer->offset = offset;
	if (type == ETHER_IPV4 && ip[0] == 0x45 && !(load_be16(ip + 6) & 0x3fff)) {
		plain->features |= FEATURE_IPV4;
		layer->family = FAMILY_IPV4;
		layer->protocol = ip[9];
		address_set_ipv4(&layer->source, ip + 12);
		address_set_ipv4(&layer->destination, ip + 16);
		end = offset + load_be16(ip + 2);
		offset += 20;
	} else if (type == ETHER_IPV6 && ip[0] >> 4 == 6 && offset + 40 <= captured) {
		plain->features |= FEATURE_IPV6;
		layer->family = FAMILY_IPV6;
		layer->protocol = ip[6];
		address_set_ipv6(&layer->source, ip + 8);
		address_set_ipv6(&layer->destination, ip + 24);
		offset += 40;
		end = offset + load_be16(ip + 4);
	} else {
		return false;
	}
	return decode_plain_transport(data, offset, MIN(end, captured), plain);
}

/* Field by field: a wide copy of what was just stored in pieces would wait for the stores. */
static inline __attribute__((always_inline)) void plain_to_fields(const struct plain_packet *plain,
								  struct packet_fields *fields)
{
	struct packet_layer *layer = &fields->layers[0];

	for (int word = 0; word < 2; word++) {
		layer->source.words[word] = plain->layer.source.words[word];
		layer->destination.words[word] = plain->layer.destination.words[word];
	}
	layer->source_port = plain->layer.source_port;
	layer->destination_port = plain->layer.destination_port;
	layer->family = plain->layer.family;
	layer->protocol = plain->layer.protocol;
	layer->flags = plain->layer.flags;
	layer->extensions = 0;
	layer->offset = plain->layer.offset;
	layer->transport_offset = plain->layer.transport_offset;
	layer->tcp_flags = plain->layer.tcp_flags;
	layer->icmp_type = 0;
	layer->icmp_code = 0;
	fields->header_length = plain->header_length;
	fields->features = plain->features;
	fields->layer_count = 1;
	fields->tag_count = plain->features & FEATURE_VLAN ? 1 : 0;
	fields->tags[0] = (struct packet_tag){ FEATURE_VLAN, plain->vlan };
	fields->ether_type = layer->family == FAMILY_IPV4 ? ETHER_IPV4 : ETHER_IPV6;
	fields->ethernet_count = 1;
	fields->ethernet_offsets[0] = 0;
}
