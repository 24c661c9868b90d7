#include "capture/packet/payload.h"

#include <netinet/ip.h>

static bool ipv6_fragment_of(const struct packet *packet, const struct packet_layer *layer,
			     struct ip_fragment *fragment)
{
	uint8_t protocol = packet->data[layer->offset + 6];
	uint32_t offset = layer->offset + 40;

	while (layer_extension_of(protocol) && offset + 8 <= packet->captured_length) {
		const uint8_t *header = packet->data + offset;

		if (protocol == IPPROTO_FRAGMENT) {
			fragment->data = payload_from(packet, layer, offset + 8);
			fragment->data.position = load_be16(header + 2) & 0xfff8;
			fragment->id = load_be32(header + 4);
			fragment->protocol = header[0];
			fragment->is_last = !(header[3] & 1);
			return true;
		}
		offset += protocol == IPPROTO_AH ? (header[1] + 2) * 4 : (header[1] + 1) * 8;
		protocol = header[0];
	}
	return false;
}

bool ip_fragment_of(const struct packet *packet, const struct packet_layer *layer,
		    struct ip_fragment *fragment)
{
	const uint8_t *header = packet->data + layer->offset;

	if (!(layer->flags & LAYER_FRAGMENT) || layer->flags & LAYER_NO_DESTINATION)
		return false;
	if (layer->family == FAMILY_IPV6)
		return ipv6_fragment_of(packet, layer, fragment);
	fragment->data = payload_from(packet, layer, layer->offset + (header[0] & 0x0f) * 4);
	fragment->data.position = (load_be16(header + 6) & IP_OFFMASK) * 8;
	fragment->id = load_be16(header + 4);
	fragment->protocol = header[9];
	fragment->is_last = !(load_be16(header + 6) & IP_MF);
	return true;
}
