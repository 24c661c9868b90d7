/* Ethernet, LLC, and the tags and labels between them and IP. */
#include "capture/packet/decoder.h"

static struct decode_step decode_type_or_length(struct decoder *decoder)
{
	const uint8_t *field = take(decoder, 2);

	if (!field)
		return STOP;

	uint16_t type = load_be16(field);

	if (type > ETHER_MAX_LENGTH)
		return step_for_ether_type(decoder, type);
	limit(decoder, type);
	return NEXT(decode_llc);
}

/* Cisco's trunking from before 802.1Q wraps the whole frame, and is known by its destination. */
static bool is_isl(const uint8_t *header)
{
	return (header[0] == 0x01 || header[0] == 0x03) && !memcmp(header + 1, "\0\x0c\0\0", 4) &&
	       load_be16(header + 12) <= ETHER_MAX_LENGTH;
}

static struct decode_step decode_isl(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 26);

	if (!header)
		return STOP;
	decoder_add_tag(decoder, FEATURE_VLAN, load_be16(header + 20) >> 1);
	return header[5] >> 4 ? STOP : NEXT(decode_ethernet);
}

struct decode_step decode_ethernet(struct decoder *decoder)
{
	struct packet_fields *fields = decoder->fields;
	const uint8_t *header = peek(decoder, 14);

	if (!header)
		return STOP;
	if (is_isl(header))
		return NEXT(decode_isl);
	if (fields->ethernet_count < PACKET_MAX_ETHERNETS)
		fields->ethernet_offsets[fields->ethernet_count++] = decoder->offset;
	else
		fields->features |= FEATURE_TOO_DEEP;
	take(decoder, 12);
	return decode_type_or_length(decoder);
}

struct decode_step decode_snap(struct decoder *decoder)
{
	enum {
		ETHERNET = 0,
		BRIDGE_TUNNEL = 0xf8,
		IEEE_BRIDGING = 0x80c2
	};
	const uint8_t *header = take(decoder, 5);

	if (!header)
		return STOP;

	uint32_t organisation = load_be32(header) >> 8;
	uint16_t type = load_be16(header + 3);

	if (organisation == ETHERNET || organisation == BRIDGE_TUNNEL)
		return step_for_ether_type(decoder, type);
	if (organisation == IEEE_BRIDGING && (type == 1 || type == 7))
		return skip_to(decoder, 2, NEXT(decode_ethernet));
	return STOP;
}

struct decode_step decode_llc(struct decoder *decoder)
{
	enum {
		SAP_IP = 0x06,
		SAP_SNAP = 0xaa,
		UNNUMBERED_INFORMATION = 0x03
	};
	const uint8_t *header = take(decoder, 3);

	if (!header || header[2] != UNNUMBERED_INFORMATION)
		return STOP;
	if (header[0] == SAP_SNAP && header[1] == SAP_SNAP)
		return NEXT(decode_snap);
	return header[0] == SAP_IP ? NEXT(decode_ip) : STOP;
}

static struct decode_step decode_vlan(struct decoder *decoder)
{
	const uint8_t *tag = take(decoder, 2);

	if (!tag)
		return STOP;
	decoder_add_tag(decoder, FEATURE_VLAN, load_be16(tag) & 0xfff);
	return decode_type_or_length(decoder);
}

static bool is_common_ether_type(const uint8_t *field)
{
	switch (load_be16(field)) {
	case ETHER_IPV4:
	case ETHER_ARP:
	case ETHER_VLAN:
	case ETHER_IPV6:
	case ETHER_MPLS:
	case ETHER_PPPOE_SESSION:
	case ETHER_SERVICE_VLAN:
		return true;
	default:
		return false;
	}
}

/* Nothing says whether a pseudowire has a control word: see where an Ethernet type turns up. */
static struct decode_step decode_pseudowire(struct decoder *decoder)
{
	const uint8_t *bytes = peek(decoder, 18);

	if (!bytes)
		return STOP;

	bool plain = is_common_ether_type(bytes + 12);
	bool tagged = load_be16(bytes + 12) == ETHER_VLAN;

	if (bytes[0] >> 4 == 0 && !tagged && (!plain || is_common_ether_type(bytes + 16)))
		return skip_to(decoder, 4, NEXT(decode_ethernet));
	return plain ? NEXT(decode_ethernet) : STOP;
}

static struct decode_step decode_associated_channel(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 4);
	uint16_t channel = header ? load_be16(header + 2) : 0;

	return channel == 0x21 || channel == 0x57 ? NEXT(decode_ip) : STOP;
}

struct decode_step decode_mpls(struct decoder *decoder)
{
	const uint8_t *entry = take(decoder, 4);

	if (!entry)
		return STOP;
	decoder_add_tag(decoder, FEATURE_MPLS, load_be32(entry) >> 12);

	bool bottom_of_stack = entry[2] & 1;

	if (!bottom_of_stack)
		return NEXT(decode_mpls);

	const uint8_t *payload = peek(decoder, 1);

	if (!payload)
		return STOP;
	switch (*payload >> 4) {
	case 4:
	case 6:
		return NEXT(decode_ip);
	case 1:
		return NEXT(decode_associated_channel);
	default:
		return NEXT(decode_pseudowire);
	}
}

struct decode_step decode_pppoe(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 6);

	if (!header)
		return STOP;
	if (header[1]) {
		decoder->fields->features |= FEATURE_PPPOE_DISCOVERY;
		return STOP;
	}
	decoder_add_tag(decoder, FEATURE_PPPOE_SESSION, load_be16(header + 2));
	return NEXT(decode_ppp);
}

/* Readable only when it is signed and not encrypted. */
static struct decode_step decode_macsec(struct decoder *decoder)
{
	enum {
		HAS_CHANNEL = 0x20,
		ENCRYPTED_OR_CHANGED = 0x0c
	};
	const uint8_t *tag = take(decoder, 6);

	if (!tag || tag[0] & ENCRYPTED_OR_CHANGED)
		return STOP;
	return skip_to(decoder, tag[0] & HAS_CHANNEL ? 8 : 0, NEXT(decode_type_or_length));
}

static struct decode_step decode_trill(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 6);

	return header ? skip_to(decoder, (load_be16(header) >> 6 & 0x1f) * 4, NEXT(decode_ethernet))
		      : STOP;
}

/* A switch's time stamp, of 64 bits in version 1 and 48 in version 2. */
static struct decode_step decode_arista(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 4);

	if (!header || load_be16(header) != 1)
		return STOP;
	return skip_to(decoder, header[3] >> 4 == 1 ? 8 : 6, NEXT(decode_type_or_length));
}

struct decode_step step_for_ether_type(struct decoder *decoder, uint16_t type)
{
	decoder->fields->ether_type = type;
	switch (type) {
	case ETHER_IPV4:
		return NEXT(decode_ip);
	case ETHER_IPV6:
		return NEXT(decode_ipv6);
	case ETHER_ARP:
	case ETHER_RARP:
		decoder->fields->features |= type == ETHER_ARP ? FEATURE_ARP : FEATURE_RARP;
		return NEXT(decode_arp);
	case ETHER_VLAN:
	case ETHER_SERVICE_VLAN:
	case ETHER_OLD_QINQ:
	case ETHER_OLD_QINQ_2:
		return NEXT(decode_vlan);
	case ETHER_MPLS:
	case ETHER_MPLS_MULTICAST:
		return NEXT(decode_mpls);
	case ETHER_PPPOE_DISCOVERY:
	case ETHER_PPPOE_SESSION:
		return NEXT(decode_pppoe);
	case ETHER_BRIDGED:
		return NEXT(decode_ethernet);
	case ETHER_JUMBO_LLC:
		return NEXT(decode_llc);
	case ETHER_MACSEC:
		return NEXT(decode_macsec);
	case ETHER_TRILL:
		return NEXT(decode_trill);
	case ETHER_NSH:
		return NEXT(decode_nsh);
	case ETHER_ARISTA:
		return NEXT(decode_arista);
	case ETHER_FABRICPATH:
		return skip_to(decoder, 2, NEXT(decode_ethernet));
	case ETHER_BACKBONE_BRIDGE:
		return skip_to(decoder, 4, NEXT(decode_ethernet));
	case ETHER_VN_TAG:
	case ETHER_HSR:
	case ETHER_REDUNDANCY_TAG:
		return skip_to(decoder, 4, NEXT(decode_type_or_length));
	case ETHER_CISCO_METADATA:
	case ETHER_E_TAG:
		return skip_to(decoder, 6, NEXT(decode_type_or_length));
	default:
		return STOP;
	}
}
