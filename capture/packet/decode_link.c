/* Link layers other than Ethernet and 802.11, and the headers that capture tools put before them.
 */
#include "capture/packet/decoder.h"

#include <net/if_arp.h>

static struct decode_step decode_cisco_hdlc(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 4);

	return header ? step_for_ether_type(decoder, load_be16(header + 2)) : STOP;
}

static struct decode_step decode_ppp_bridging(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 2);

	return header && header[1] == 1 ? NEXT(decode_ethernet) : STOP;
}

static struct decode_step decode_ppp_multilink(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 4);
	bool first_fragment = header && (header[0] & 0x80);

	return first_fragment ? NEXT(decode_ppp) : STOP;
}

/* Peers may agree to leave out the address and control bytes, and a protocol's leading zero. */
struct decode_step decode_ppp(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 2);

	if (header && header[0] == 0xff && header[1] == 0x03) {
		take(decoder, 2);
		header = peek(decoder, 2);
	}
	if (!header)
		return STOP;

	bool compressed = header[0] & 1;

	take(decoder, compressed ? 1 : 2);
	switch (compressed ? header[0] : load_be16(header)) {
	case 0x0021:
	case ETHER_IPV4:
		return NEXT(decode_ip);
	case 0x0057:
	case ETHER_IPV6:
		return NEXT(decode_ipv6);
	case 0x0031:
		return NEXT(decode_ppp_bridging);
	case 0x003d:
		return NEXT(decode_ppp_multilink);
	case 0x0281:
	case 0x0283:
		return NEXT(decode_mpls);
	default:
		return STOP;
	}
}

/* Serial links are labelled PPP whether they speak that or Cisco's HDLC. */
static struct decode_step decode_serial(struct decoder *decoder)
{
	const uint8_t *address = peek(decoder, 1);

	if (!address)
		return STOP;
	return (*address & 0x7f) == 0x0f ? NEXT(decode_cisco_hdlc) : NEXT(decode_ppp);
}

static struct decode_step decode_serial_with_direction(struct decoder *decoder)
{
	return skip_to(decoder, 1, NEXT(decode_serial));
}

/* Each system has its own number for IPv6. */
static struct decode_step step_for_address_family(uint32_t family)
{
	switch (family) {
	case 2:
	case 10: /* Linux */
	case 23: /* Windows */
	case 24: /* NetBSD, OpenBSD */
	case 26: /* Solaris */
	case 28: /* FreeBSD */
	case 30: /* macOS */
		return NEXT(decode_ip);
	default:
		return STOP;
	}
}

/* A small number in the byte order of the machine that captured it. */
static uint32_t load_either_order(const uint8_t *bytes)
{
	uint32_t value = load_be32(bytes);

	return value > UINT16_MAX ? __builtin_bswap32(value) : value;
}

static struct decode_step decode_null(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 4);

	if (!header)
		return STOP;
	if (load_be16(header) == 0xff03)
		return NEXT(decode_ppp);
	take(decoder, 4);

	uint32_t family = load_either_order(header);

	if (family > ETHER_MAX_LENGTH && family <= UINT16_MAX)
		return step_for_ether_type(decoder, family);
	return step_for_address_family(family > UINT8_MAX ? family >> 8 : family);
}

static struct decode_step step_for_cooked(struct decoder *decoder, uint16_t hardware,
					  uint16_t protocol)
{
	enum {
		NETLINK = 824,
		WHOLE_FRAME = 3,
		LLC = 4,
		PPP = 7
	};

	if (hardware == NETLINK)
		return STOP;
	if (hardware == ARPHRD_IEEE80211_RADIOTAP)
		return NEXT(decode_radiotap);
	switch (protocol) {
	case WHOLE_FRAME:
		return NEXT(decode_ethernet);
	case LLC:
		return NEXT(decode_llc);
	case PPP:
		return NEXT(decode_serial);
	default:
		return step_for_ether_type(decoder, protocol);
	}
}

static struct decode_step decode_sll(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 16);

	return header ? step_for_cooked(decoder, load_be16(header + 2), load_be16(header + 14))
		      : STOP;
}

static struct decode_step decode_sll2(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 20);

	return header ? step_for_cooked(decoder, load_be16(header + 8), load_be16(header)) : STOP;
}

static struct decode_step decode_fddi(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 13);

	return header && (header[0] & 0x70) == 0x50 ? NEXT(decode_llc) : STOP;
}

static struct decode_step decode_token_ring(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 14);

	if (!header || header[1] >> 6 != 1)
		return STOP;
	if (!(header[8] & 0x80))
		return NEXT(decode_llc);

	const uint8_t *route = peek(decoder, 1);

	return route ? skip_to(decoder, *route & 0x1f, NEXT(decode_llc)) : STOP;
}

/* RFC 2427, or Cisco's form with an Ethernet type after the address. */
struct decode_step decode_frame_relay(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 4);

	if (!header)
		return STOP;
	if (header[2] != 0x03)
		return step_for_ether_type(decoder, load_be16(header + 2));

	const uint8_t *protocol = header[3] ? header + 3 : take(decoder, 1);

	switch (protocol ? *protocol : 0) {
	case 0xcc:
	case 0x8e:
		return NEXT(decode_ip);
	case 0x80:
		return NEXT(decode_snap);
	case 0xcf:
		return NEXT(decode_ppp);
	default:
		return STOP;
	}
}

/* Linux leaves out the LLC header on some circuits. */
static struct decode_step decode_atm_clip(struct decoder *decoder)
{
	const uint8_t *first = peek(decoder, 1);

	return first && *first == 0xaa ? NEXT(decode_llc) : NEXT(decode_ip);
}

static struct decode_step decode_slip(struct decoder *decoder)
{
	return skip_to(decoder, 16, NEXT(decode_ip));
}

static struct decode_step decode_firewire(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 18);

	return header ? step_for_ether_type(decoder, load_be16(header + 16)) : STOP;
}

static struct decode_step decode_infiniband_ip(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 44);

	return header ? step_for_ether_type(decoder, load_be16(header + 40)) : STOP;
}

static struct decode_step decode_enc(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 12);

	return header ? step_for_address_family(load_either_order(header)) : STOP;
}

static struct decode_step decode_pflog(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 2);

	return header ? skip_to(decoder, round_up_to_4(header[0]),
				step_for_address_family(header[1]))
		      : STOP;
}

static struct decode_step decode_ipnet(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 24);

	return header ? step_for_address_family(header[1]) : STOP;
}

/* Attributes are in the capturing machine's byte order, which their small type numbers betray. */
static struct decode_step decode_nflog(struct decoder *decoder)
{
	enum {
		PAYLOAD = 9
	};
	const uint8_t *header = take(decoder, 4);
	const uint8_t *attribute;

	while (header && (attribute = take(decoder, 4))) {
		bool big_endian = (attribute[3] & 0x3f) && !(attribute[2] & 0x3f);
		size_t length = big_endian ? load_be16(attribute) : load_le16(attribute);

		if (attribute[big_endian ? 3 : 2] == PAYLOAD)
			return step_for_address_family(header[0]);
		if (length < 4 || !take(decoder, round_up_to_4(length) - 4))
			break;
	}
	return STOP;
}

static struct decode_step decode_ppi(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 8);

	return header ? skip_to(decoder, load_le16(header + 2),
				step_for_link_type(load_le32(header + 4)))
		      : STOP;
}

static struct decode_step decode_pktap(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 12);

	return header ? skip_to(decoder, load_le32(header),
				step_for_link_type(load_le32(header + 8)))
		      : STOP;
}

static struct decode_step decode_erf(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 16);

	if (!header)
		return STOP;
	for (const uint8_t *type = header + 8; *type & 0x80;)
		if (!(type = take(decoder, 8)))
			return STOP;
	switch (header[8] & 0x7f) {
	case 1:
	case 10:
	case 15:
	case 17:
		return NEXT(decode_serial);
	case 2:
	case 11:
	case 16:
	case 20:
		return skip_to(decoder, 2, NEXT(decode_ethernet));
	case 22:
	case 23:
		return NEXT(decode_ip);
	default:
		return STOP;
	}
}

static struct decode_step decode_juniper_ethernet(struct decoder *decoder)
{
	enum {
		NO_LINK_HEADER = 0x02,
		HAS_EXTENSIONS = 0x80
	};
	const uint8_t *header = take(decoder, 4);

	if (!header || memcmp(header, "MGC", 3) != 0)
		return STOP;
	if (header[3] & HAS_EXTENSIONS) {
		const uint8_t *length = take(decoder, 2);

		if (!length || !take(decoder, load_be16(length)))
			return STOP;
	}
	return header[3] & NO_LINK_HEADER ? skip_to(decoder, 4, NEXT(decode_ip))
					  : NEXT(decode_ethernet);
}

static struct decode_step decode_netanalyzer(struct decoder *decoder)
{
	return skip_to(decoder, 4, NEXT(decode_ethernet));
}

static struct decode_step decode_preamble(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 8);

	return header && header[7] == 0xd5 ? NEXT(decode_ethernet) : STOP;
}

struct decode_step step_for_link_type(uint32_t link_type)
{
	static const struct decode_step steps[] = {
		[LINK_NULL] = { decode_null },
		[LINK_ETHERNET] = { decode_ethernet },
		[LINK_TOKEN_RING] = { decode_token_ring },
		[LINK_SLIP] = { decode_slip },
		[LINK_PPP] = { decode_serial },
		[LINK_FDDI] = { decode_fddi },
		[LINK_RAW_LINUX] = { decode_ip },
		[LINK_RAW_OPENBSD] = { decode_ip },
		[LINK_PPP_HDLC] = { decode_serial },
		[LINK_PPPOE] = { decode_pppoe },
		[LINK_ATM_LLC] = { decode_llc },
		[LINK_RAW] = { decode_ip },
		[LINK_CISCO_HDLC] = { decode_cisco_hdlc },
		[LINK_WIFI] = { decode_wifi },
		[LINK_ATM_CLIP] = { decode_atm_clip },
		[LINK_FRAME_RELAY] = { decode_frame_relay },
		[LINK_LOOP] = { decode_null },
		[LINK_ENC] = { decode_enc },
		[LINK_SLL] = { decode_sll },
		[LINK_PFLOG] = { decode_pflog },
		[LINK_PRISM] = { decode_prism },
		[LINK_RADIOTAP] = { decode_radiotap },
		[LINK_FIREWIRE] = { decode_firewire },
		[LINK_AVS] = { decode_prism },
		[LINK_JUNIPER_ETHERNET] = { decode_juniper_ethernet },
		[LINK_PPI] = { decode_ppi },
		[LINK_ERF] = { decode_erf },
		[LINK_PPP_WITH_DIRECTION] = { decode_serial_with_direction },
		[LINK_IPNET] = { decode_ipnet },
		[LINK_IPV4] = { decode_ip },
		[LINK_IPV6] = { decode_ip },
		[LINK_NFLOG] = { decode_nflog },
		[LINK_NETANALYZER] = { decode_netanalyzer },
		[LINK_INFINIBAND_IP] = { decode_infiniband_ip },
		[LINK_PKTAP] = { decode_pktap },
		[LINK_ETHERNET_MPACKET] = { decode_preamble },
		[LINK_SLL2] = { decode_sll2 },
	};

	return link_type < ARRAY_LENGTH(steps) ? steps[link_type] : STOP;
}
