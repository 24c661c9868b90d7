/* The loop that runs the protocol decoders, and a short cut for the commonest packets. */
#include "capture/packet/decoder.h"

#include <netinet/in.h>
#include <stddef.h>

/* Header-only capture keeps this much of a frame in which it finds no addresses. */
#define UNKNOWN_HEADER_LENGTH 64U

_Static_assert(offsetof(struct packet_layer, offset) == LAYER_FLOW_SIZE, "flow key has padding");

void decoder_run(struct decoder *decoder, struct decode_step step)
{
	while (step.decode) {
		if (decoder->headers == PACKET_MAX_HEADERS) {
			decoder->fields->features |= FEATURE_TOO_DEEP;
			return;
		}
		decoder->headers++;
		step = step.decode(decoder);
	}
}

void decoder_add_tag(struct decoder *decoder, enum packet_feature feature, uint32_t value)
{
	struct packet_fields *fields = decoder->fields;

	fields->features |= feature;
	if (fields->tag_count == PACKET_MAX_TAGS)
		fields->features |= FEATURE_TOO_DEEP;
	else
		fields->tags[fields->tag_count++] = (struct packet_tag){ feature, value };
}

struct packet_layer *decoder_add_layer(struct decoder *decoder, enum layer_family family)
{
	struct packet_fields *fields = decoder->fields;

	if (fields->layer_count == PACKET_MAX_LAYERS) {
		fields->features |= FEATURE_TOO_DEEP;
		return NULL;
	}
	decoder->layer = &fields->layers[fields->layer_count++];
	*decoder->layer = (struct packet_layer){
		.family = family,
		.flags = decoder->quoted ? LAYER_QUOTED : 0,
		.offset = decoder->offset,
	};
	return decoder->layer;
}

void packet_decode_in_steps(const struct packet *packet, struct packet_fields *fields)
{
	static const uint8_t nothing[1];
	struct decoder decoder = {
		.data = packet->data ? packet->data : nothing,
		.end = packet->captured_length,
		.fields = fields,
	};

	memset(fields, 0, offsetof(struct packet_fields, layers));
	decoder_run(&decoder, step_for_link_type(packet->link_type));
	if (!fields->layer_count && decoder.seen < UNKNOWN_HEADER_LENGTH)
		decoder.seen = UNKNOWN_HEADER_LENGTH;
	fields->header_length =
		decoder.seen < packet->captured_length ? decoder.seen : packet->captured_length;
}

/* Finishes a plain packet whose TCP or UDP header starts at offset and whose datagram ends at end.
 */
static inline bool decode_plain_transport(const uint8_t *data, size_t offset, size_t end,
					  struct packet_fields *fields)
{
	struct packet_layer *layer = &fields->layers[0];
	const uint8_t *header = data + offset;
	size_t length = 8;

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
	fields->header_length = offset + length < end ? offset + length : end;
	fields->layer_count = 1;
	fields->ethernet_count = 1;
	fields->ethernet_offsets[0] = 0;
	return true;
}

/* Ethernet, at most one VLAN tag, IP with no options or fragments, and TCP or untunnelled UDP. */
static inline bool decode_plain(const struct packet *packet, struct packet_fields *fields)
{
	struct packet_layer *layer = &fields->layers[0];
	const uint8_t *data = packet->data;
	size_t captured = packet->captured_length;
	size_t offset = 14;
	size_t end;

	if (packet->link_type != LINK_ETHERNET || captured < 14 + 20 + 8)
		return false;

	uint16_t type = load_be16(data + 12);
	uint16_t features = 0;

	fields->tag_count = 0;
	if (type == ETHER_VLAN) {
		features = FEATURE_VLAN;
		fields->tags[0] = (struct packet_tag){ FEATURE_VLAN, load_be16(data + 14) & 0xfff };
		fields->tag_count = 1;
		type = load_be16(data + 16);
		offset += 4;
	}

	const uint8_t *ip = data + offset;

	layer->offset = offset;
	if (type == ETHER_IPV4 && ip[0] == 0x45 && !(load_be16(ip + 6) & 0x3fff)) {
		features |= FEATURE_IPV4;
		layer->family = FAMILY_IPV4;
		layer->protocol = ip[9];
		address_set_ipv4(&layer->source, ip + 12);
		address_set_ipv4(&layer->destination, ip + 16);
		end = offset + load_be16(ip + 2);
		offset += 20;
	} else if (type == ETHER_IPV6 && ip[0] >> 4 == 6 && offset + 40 <= captured) {
		features |= FEATURE_IPV6;
		layer->family = FAMILY_IPV6;
		layer->protocol = ip[6];
		memcpy(&layer->source, ip + 8, 16);
		memcpy(&layer->destination, ip + 24, 16);
		offset += 40;
		end = offset + load_be16(ip + 4);
	} else {
		return false;
	}
	fields->features = features;
	fields->ether_type = type;
	return decode_plain_transport(data, offset, end < captured ? end : captured, fields);
}

void packet_decode(const struct packet *packet, struct packet_fields *fields)
{
	if (!decode_plain(packet, fields))
		packet_decode_in_steps(packet, fields);
}
