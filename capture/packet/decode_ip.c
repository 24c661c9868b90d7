/* IPv4, IPv6 with their extension headers, and ARP: the headers that make a layer. */
#include "capture/packet/decoder.h"

#include <netinet/in.h>
#include <netinet/ip.h>

static struct decode_step decode_payload(struct decoder *decoder);

static struct decode_step decode_extension(struct decoder *decoder)
{
	struct packet_layer *layer = decoder->layer;
	const uint8_t *header = peek(decoder, layer->protocol == IPPROTO_FRAGMENT ? 8 : 2);

	if (!header)
		return STOP;

	size_t length = (header[1] + 1) * 8;

	if (layer->protocol == IPPROTO_AH) {
		length = (header[1] + 2) * 4;
	} else if (layer->protocol == IPPROTO_FRAGMENT) {
		length = 8;
		if (load_be16(header + 2) & 0xfff9)
			layer->flags |= LAYER_FRAGMENT;
		if (load_be16(header + 2) & 0xfff8)
			layer->flags |= LAYER_LATER_FRAGMENT;
	}
	if (!take(decoder, length))
		return STOP;
	layer->protocol = header[0];
	return NEXT(decode_payload);
}

static struct decode_step decode_payload(struct decoder *decoder)
{
	struct packet_layer *layer = decoder->layer;
	uint8_t extension = layer_extension_of(layer->protocol);

	layer->extensions |= extension;
	if (layer->flags & LAYER_LATER_FRAGMENT)
		return STOP;
	if (extension)
		return decode_extension(decoder);
	layer->transport_offset = decoder->offset;
	return step_for_ip_protocol(layer->protocol);
}

/* The last address of a source route that has hops left, or NULL. */
static const uint8_t *final_destination(const uint8_t *options, size_t size)
{
	while (size >= 2 && options[0] != IPOPT_END) {
		size_t length = options[0] == IPOPT_NOP ? 1 : options[1];

		if (!length || length > size)
			break;
		if ((options[0] == IPOPT_LSRR || options[0] == IPOPT_SSRR) && length >= 7)
			return options[2] >= 4 && options[2] <= length && !(options[2] & 3)
				       ? options + length - 4
				       : NULL;
		options += length;
		size -= length;
	}
	return NULL;
}

/* A source-routed packet is for the next hop and for its final destination: a layer for each. */
static bool add_final_destination(struct decoder *decoder, const uint8_t *header, size_t length)
{
	const uint8_t *address = final_destination(header + 20, length - 20);
	const struct packet_layer *hop = decoder->layer;

	if (!address)
		return true;
	if (!decoder_add_layer(decoder, FAMILY_IPV4))
		return false;
	*decoder->layer = *hop;
	address_set_ipv4(&decoder->layer->destination, address);
	return true;
}

static struct decode_step decode_ipv4(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 16);

	decoder->fields->features |= FEATURE_IPV4;
	if (!header)
		return STOP;

	size_t length = (header[0] & 0x0f) * 4;
	size_t total = load_be16(header + 2);
	uint16_t fragment = load_be16(header + 6);

	/* With segmentation offload, the total is left at 0 for the network card to fill in. */
	if (length < 20 || (total && total < length))
		return STOP;
	if (total)
		limit(decoder, total);

	struct packet_layer *layer = decoder_add_layer(decoder, FAMILY_IPV4);

	if (!layer)
		return STOP;
	layer->protocol = header[9];
	layer->extensions = layer_extension_of(layer->protocol);
	if (fragment & (IP_MF | IP_OFFMASK))
		layer->flags |= LAYER_FRAGMENT;
	if (fragment & IP_OFFMASK)
		layer->flags |= LAYER_LATER_FRAGMENT;
	address_set_ipv4(&layer->source, header + 12);
	if (!peek(decoder, 20)) {
		layer->flags |= LAYER_NO_DESTINATION;
		return STOP;
	}
	address_set_ipv4(&layer->destination, header + 16);
	if (!take(decoder, length) || !add_final_destination(decoder, header, length))
		return STOP;
	return decode_payload(decoder);
}

struct decode_step decode_ipv6(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 24);

	decoder->fields->features |= FEATURE_IPV6;
	if (!header || header[0] >> 4 != 6)
		return STOP;

	struct packet_layer *layer = decoder_add_layer(decoder, FAMILY_IPV6);

	if (!layer)
		return STOP;
	layer->protocol = header[6];
	layer->extensions = layer_extension_of(layer->protocol);
	memcpy(&layer->source, header + 8, 16);
	if (!take(decoder, 40)) {
		layer->flags |= LAYER_NO_DESTINATION;
		return STOP;
	}
	memcpy(&layer->destination, header + 24, 16);
	/* Jumbograms and offloaded frames give 0. */
	if (load_be16(header + 4))
		limit(decoder, load_be16(header + 4));
	return decode_payload(decoder);
}

struct decode_step decode_ip(struct decoder *decoder)
{
	const uint8_t *version = peek(decoder, 1);

	if (version && *version >> 4 == 4)
		return decode_ipv4(decoder);
	if (version && *version >> 4 == 6)
		return decode_ipv6(decoder);
	return STOP;
}

struct decode_step decode_arp(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 8);

	if (!header || load_be16(header + 2) != ETHER_IPV4 || header[5] != 4)
		return STOP;

	size_t sender = 8 + header[4];
	size_t target = sender + 4 + header[4];
	struct packet_layer *layer =
		peek(decoder, sender + 4) ? decoder_add_layer(decoder, FAMILY_ARP) : NULL;

	if (!layer)
		return STOP;
	address_set_ipv4(&layer->source, header + sender);
	if (peek(decoder, target + 4))
		address_set_ipv4(&layer->destination, header + target);
	else
		layer->flags |= LAYER_NO_DESTINATION;
	return STOP;
}
