#include "capture/packet/as_ethernet.h"

#include "capture/packet/decoder.h"

#define HEADER_SIZE 14U
#define ETHER_EXPERIMENTAL 0x88b5

static uint16_t ether_type_of(const struct packet_fields *fields)
{
	if (!fields->layer_count)
		return ETHER_EXPERIMENTAL;
	if (fields->layers[0].family == FAMILY_ARP)
		return fields->features & FEATURE_RARP ? ETHER_RARP : ETHER_ARP;
	return fields->layers[0].family == FAMILY_IPV4 ? ETHER_IPV4 : ETHER_IPV6;
}

void packet_as_ethernet(struct packet *packet, uint8_t frame[PACKET_MAX_LENGTH])
{
	struct packet_fields fields;

	if (packet->link_type == LINK_ETHERNET)
		return;
	packet_decode(packet, &fields);

	uint16_t type = ether_type_of(&fields);
	uint32_t start = fields.layer_count ? fields.layers[0].offset : 0;
	uint32_t length = MIN(packet->captured_length - start, PACKET_MAX_LENGTH - HEADER_SIZE);

	memset(frame, 0, HEADER_SIZE);
	frame[12] = type >> 8;
	frame[13] = type & 0xff;
	if (length)
		memcpy(frame + HEADER_SIZE, packet->data + start, length);
	packet->wire_length =
		MAX(packet->wire_length, packet->captured_length) - start + HEADER_SIZE;
	packet->captured_length = HEADER_SIZE + length;
	packet->link_type = LINK_ETHERNET;
	packet->data = frame;
}
