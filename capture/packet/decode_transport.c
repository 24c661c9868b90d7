/* What IP carries: protocols with ports, ICMP with the packets it quotes, and tunnels. */
#include "capture/packet/decoder.h"

#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>

#define PROTOCOL_ETHERIP 97

static bool note_ports(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 4);

	if (!header)
		return false;
	decoder->layer->flags |= LAYER_HAS_PORTS;
	decoder->layer->source_port = load_be16(header);
	decoder->layer->destination_port = load_be16(header + 2);
	return true;
}

static struct decode_step decode_tcp(struct decoder *decoder)
{
	const uint8_t *header = note_ports(decoder) ? peek(decoder, 14) : NULL;

	if (!header)
		return STOP;
	decoder->layer->flags |= LAYER_HAS_TCP_FLAGS;
	decoder->layer->tcp_flags = header[13];
	return skip_to(decoder, header[12] >> 4 > 5 ? (header[12] >> 4) * 4 : 20, STOP);
}

static struct decode_step decode_udp(struct decoder *decoder)
{
	const struct packet_layer *layer = decoder->layer;
	const uint8_t *header = note_ports(decoder) ? take(decoder, 8) : NULL;

	if (!header)
		return STOP;

	size_t length = load_be16(header + 4);

	/* 0 is for jumbograms. In UDP-Lite the field is the checksum's coverage. */
	if (length && layer->protocol == IPPROTO_UDP) {
		if (length < 8)
			return STOP;
		limit(decoder, length - 8);
	}
	return step_for_udp_ports(layer->source_port, layer->destination_port);
}

/* SCTP's common header with its first chunk's, or DCCP's generic header: 16 bytes either way. */
static struct decode_step decode_other_ports(struct decoder *decoder)
{
	note_ports(decoder);
	return skip_to(decoder, 16, STOP);
}

static struct decode_step decode_quoted(struct decoder *decoder)
{
	decoder->quoted = true;
	return decode_ip(decoder);
}

/* Steps over the header, and returns its type or -1. */
static int note_icmp_type(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 2);

	if (!header)
		return -1;
	decoder->layer->flags |= LAYER_HAS_ICMP_TYPE;
	decoder->layer->icmp_type = header[0];
	decoder->layer->icmp_code = header[1];
	return take(decoder, 8) ? header[0] : -1;
}

static struct decode_step decode_icmp(struct decoder *decoder)
{
	switch (note_icmp_type(decoder)) {
	case ICMP_DEST_UNREACH:
	case ICMP_SOURCE_QUENCH:
	case ICMP_REDIRECT:
	case ICMP_TIME_EXCEEDED:
	case ICMP_PARAMETERPROB:
		return NEXT(decode_quoted);
	default:
		return STOP;
	}
}

static struct decode_step decode_redirect_option(struct decoder *decoder)
{
	const uint8_t *option = take(decoder, 8);

	if (!option || !option[1])
		return STOP;

	size_t rest = (option[1] - 1) * 8;

	if (option[0] != ND_OPT_REDIRECTED_HEADER)
		return skip_to(decoder, rest, NEXT(decode_redirect_option));
	limit(decoder, rest);
	return NEXT(decode_quoted);
}

static struct decode_step decode_icmpv6(struct decoder *decoder)
{
	switch (note_icmp_type(decoder)) {
	case ICMP6_DST_UNREACH:
	case ICMP6_PACKET_TOO_BIG:
	case ICMP6_TIME_EXCEEDED:
	case ICMP6_PARAM_PROB:
		return NEXT(decode_quoted);
	case ND_NEIGHBOR_SOLICIT:
	case ND_NEIGHBOR_ADVERT:
		return skip_to(decoder, 16, STOP);
	case ND_REDIRECT:
		return skip_to(decoder, 32, NEXT(decode_redirect_option));
	default:
		return STOP;
	}
}

/* A Register message tunnels a multicast packet to its rendezvous point. */
static struct decode_step decode_pim(struct decoder *decoder)
{
	enum {
		VERSION_2_REGISTER = 0x21
	};
	const uint8_t *header = take(decoder, 8);

	return header && header[0] == VERSION_2_REGISTER ? NEXT(decode_ip) : STOP;
}

/* Eight bytes tell one ESP association or IGMP group from another. */
static struct decode_step decode_unknown(struct decoder *decoder)
{
	return skip_to(decoder, 8, STOP);
}

struct decode_step step_for_ip_protocol(uint8_t protocol)
{
	switch (protocol) {
	case IPPROTO_TCP:
		return NEXT(decode_tcp);
	case IPPROTO_UDP:
	case IPPROTO_UDPLITE:
		return NEXT(decode_udp);
	case IPPROTO_SCTP:
	case IPPROTO_DCCP:
		return NEXT(decode_other_ports);
	case IPPROTO_ICMP:
		return NEXT(decode_icmp);
	case IPPROTO_ICMPV6:
		return NEXT(decode_icmpv6);
	case IPPROTO_IPIP:
	case IPPROTO_IPV6:
		return NEXT(decode_ip);
	case IPPROTO_GRE:
		return NEXT(decode_gre);
	case IPPROTO_MPLS:
		return NEXT(decode_mpls);
	case IPPROTO_ETHERNET:
		return NEXT(decode_ethernet);
	case PROTOCOL_ETHERIP:
		return NEXT(decode_etherip);
	case IPPROTO_PIM:
		return NEXT(decode_pim);
	default:
		return NEXT(decode_unknown);
	}
}
