/* Tunnels over IP and UDP. */
#include "capture/packet/decoder.h"

#include <netinet/in.h>

enum gre_type {
	GRE_ERSPAN_3 = 0x22eb,
	GRE_GLOBAL_VPN = 0x6400,
	GRE_FRAME_RELAY = 0x6559,
	GRE_ARUBA_FIRST = 0x8200,
	GRE_ARUBA_LAST = 0x8370,
	GRE_PPP = 0x880b,
	GRE_WCCP = 0x883e,
	GRE_ERSPAN = 0x88be,
};

static struct decode_step decode_erspan(struct decoder *decoder)
{
	enum {
		TYPE_2 = 1,
		TYPE_3 = 2,
		FRAME_ETHERNET = 0,
		FRAME_IP = 2
	};
	const uint8_t *header = take(decoder, 8);

	if (!header)
		return STOP;
	decoder_add_tag(decoder, FEATURE_ERSPAN, load_be16(header + 2) & 0x3ff);
	if (header[0] >> 4 == TYPE_2)
		return NEXT(decode_ethernet);
	if (header[0] >> 4 != TYPE_3 || !take(decoder, 4))
		return STOP;

	size_t platform_header = header[11] & 1 ? 8 : 0;

	switch (header[10] >> 2 & 0x1f) {
	case FRAME_ETHERNET:
		return skip_to(decoder, platform_header, NEXT(decode_ethernet));
	case FRAME_IP:
		return skip_to(decoder, platform_header, NEXT(decode_ip));
	default:
		return STOP;
	}
}

/* Version 2 puts a redirect header before the packet, and version 1 does not. */
static struct decode_step decode_wccp(struct decoder *decoder)
{
	const uint8_t *first = peek(decoder, 1);

	return first ? skip_to(decoder, *first >> 4 == 4 ? 0 : 4, NEXT(decode_ip)) : STOP;
}

static bool skip_gre_route(struct decoder *decoder)
{
	for (;;) {
		const uint8_t *entry = take(decoder, 4);

		if (!entry || !take(decoder, entry[3]))
			return false;
		if (!load_be16(entry) && !entry[3])
			return true;
	}
}

struct decode_step decode_gre(struct decoder *decoder)
{
	enum {
		CHECKSUM = 0x8000,
		ROUTE = 0x4000,
		KEY = 0x2000,
		SEQUENCE = 0x1000,
		ACK = 0x0080
	};
	const uint8_t *header = take(decoder, 4);

	if (!header)
		return STOP;

	uint16_t flags = load_be16(header);
	uint16_t type = load_be16(header + 2);
	size_t words = !!(flags & (CHECKSUM | ROUTE)) + !!(flags & KEY) + !!(flags & SEQUENCE) +
		       (type == GRE_PPP && flags & ACK);

	if (!take(decoder, words * 4) || (flags & ROUTE && !skip_gre_route(decoder)))
		return STOP;
	if (type >= GRE_ARUBA_FIRST && type <= GRE_ARUBA_LAST && !(type & 0x0f))
		return NEXT(decode_wifi);
	switch (type) {
	case GRE_ERSPAN:
		if (flags & SEQUENCE)
			return NEXT(decode_erspan);
		/* Type I has no header of its own. */
		decoder->fields->features |= FEATURE_ERSPAN;
		return NEXT(decode_ethernet);
	case GRE_ERSPAN_3:
		return NEXT(decode_erspan);
	case GRE_GLOBAL_VPN:
		return NEXT(decode_ethernet);
	case GRE_FRAME_RELAY:
		return NEXT(decode_frame_relay);
	case GRE_PPP:
		return NEXT(decode_ppp);
	case GRE_WCCP:
		return NEXT(decode_wccp);
	default:
		return step_for_ether_type(decoder, type);
	}
}

struct decode_step decode_etherip(struct decoder *decoder)
{
	return skip_to(decoder, 2, NEXT(decode_ethernet));
}

/* The numbering that VXLAN-GPE and NSH share. */
static struct decode_step step_for_next_protocol(uint8_t protocol)
{
	static const struct decode_step steps[] = {
		[1] = { decode_ip },  [2] = { decode_ipv6 }, [3] = { decode_ethernet },
		[4] = { decode_nsh }, [5] = { decode_mpls },
	};

	return protocol < ARRAY_LENGTH(steps) ? steps[protocol] : STOP;
}

struct decode_step decode_nsh(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 4);

	return header ? skip_to(decoder, (header[1] & 0x3f) * 4, step_for_next_protocol(header[3]))
		      : STOP;
}

static struct decode_step decode_vxlan(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 8);

	if (!header)
		return STOP;
	decoder_add_tag(decoder, FEATURE_VXLAN, load_be32(header + 4) >> 8);
	return NEXT(decode_ethernet);
}

static struct decode_step decode_vxlan_gpe(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 8);

	if (!header)
		return STOP;
	decoder_add_tag(decoder, FEATURE_VXLAN, load_be32(header + 4) >> 8);
	return header[3] ? step_for_next_protocol(header[3]) : NEXT(decode_ethernet);
}

static struct decode_step decode_geneve(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 8);

	if (!header)
		return STOP;
	decoder_add_tag(decoder, FEATURE_GENEVE, load_be32(header + 4) >> 8);
	if (!take(decoder, (header[0] & 0x3f) * 4))
		return STOP;
	return step_for_ether_type(decoder, load_be16(header + 2));
}

static bool skip_gtp_extensions(struct decoder *decoder, uint8_t next_type)
{
	while (next_type) {
		const uint8_t *extension = peek(decoder, 1);
		size_t length = extension ? *extension * 4 : 0;

		if (!length || !take(decoder, length))
			return false;
		next_type = extension[length - 1];
	}
	return true;
}

static struct decode_step decode_gtp(struct decoder *decoder)
{
	enum {
		VERSION_0 = 1,
		VERSION_1 = 3,
		EXTENDED = 0x04,
		OPTIONS = 0x07,
		USER_PACKET = 255
	};
	const uint8_t *header = take(decoder, 8);

	if (header && header[0] >> 4 == VERSION_0 && header[1] == USER_PACKET) {
		decoder->fields->features |= FEATURE_GTP;
		return skip_to(decoder, 12, NEXT(decode_ip));
	}
	if (!header || header[0] >> 4 != VERSION_1)
		return STOP;
	decoder_add_tag(decoder, FEATURE_GTP, load_be32(header + 4));
	if (header[1] != USER_PACKET || (header[0] & OPTIONS && !take(decoder, 4)))
		return STOP;
	if (header[0] & EXTENDED && !skip_gtp_extensions(decoder, header[11]))
		return STOP;

	const uint8_t *payload = peek(decoder, 1);

	return payload && *payload == 0xff ? NEXT(decode_ppp) : NEXT(decode_ip);
}

/* Version 2 only: what version 3 carries is agreed elsewhere. */
static struct decode_step decode_l2tp(struct decoder *decoder)
{
	enum {
		CONTROL = 0x80,
		HAS_LENGTH = 0x40,
		HAS_SEQUENCE = 0x08,
		HAS_OFFSET = 0x02
	};
	const uint8_t *flags = take(decoder, 2);

	if (!flags || flags[0] & CONTROL || (flags[1] & 0x0f) != 2 ||
	    !take(decoder, 4 + (flags[0] & HAS_LENGTH ? 2 : 0) + (flags[0] & HAS_SEQUENCE ? 4 : 0)))
		return STOP;
	if (!(flags[0] & HAS_OFFSET))
		return NEXT(decode_ppp);

	const uint8_t *padding = take(decoder, 2);

	return padding ? skip_to(decoder, load_be16(padding), NEXT(decode_ppp)) : STOP;
}

static struct decode_step decode_teredo(struct decoder *decoder)
{
	enum {
		ORIGIN = 0,
		AUTHENTICATION = 1
	};
	const uint8_t *header = peek(decoder, 4);

	if (!header)
		return STOP;
	if (load_be16(header) == AUTHENTICATION)
		return skip_to(decoder, 13 + header[2] + header[3], NEXT(decode_teredo));
	if (load_be16(header) == ORIGIN)
		return skip_to(decoder, 8, NEXT(decode_teredo));
	return header[0] >> 4 == 6 ? NEXT(decode_ipv6) : STOP;
}

static struct decode_step decode_ayiya(struct decoder *decoder)
{
	const uint8_t *header = take(decoder, 8);

	if (!header || (header[3] != IPPROTO_IPV6 && header[3] != IPPROTO_IPIP))
		return STOP;
	return skip_to(decoder, (1U << (header[0] >> 4)) + (header[1] >> 4) * 4, NEXT(decode_ip));
}

static struct decode_step decode_capwap(struct decoder *decoder)
{
	enum {
		NATIVE_FRAME = 0x100,
		FRAGMENT = 0x80,
		KEEP_ALIVE = 0x08
	};
	const uint8_t *header = peek(decoder, 8);

	if (!header || header[0])
		return STOP;

	uint32_t bits = load_be32(header);

	if (bits & KEEP_ALIVE || (bits & FRAGMENT && load_be16(header + 6) >> 3))
		return STOP;
	return skip_to(decoder, (header[1] >> 3) * 4,
		       bits & NATIVE_FRAME ? NEXT(decode_wifi_in_capwap) : NEXT(decode_ethernet));
}

/* How MikroTik routers mirror traffic. */
static struct decode_step decode_tzsp(struct decoder *decoder)
{
	enum {
		TAG_PADDING = 0,
		TAG_END = 1,
		ETHERNET = 1,
		WIFI = 18
	};
	const uint8_t *header = take(decoder, 4);
	const uint8_t *tag;

	if (!header || header[0] != 1 || header[1] > 1)
		return STOP;
	while ((tag = take(decoder, 1)) && *tag != TAG_END)
		if (*tag != TAG_PADDING && !(take(decoder, 1) && take(decoder, tag[1])))
			return STOP;
	if (load_be16(header + 2) == ETHERNET)
		return NEXT(decode_ethernet);
	return load_be16(header + 2) == WIFI ? NEXT(decode_wifi) : STOP;
}

static struct decode_step decode_lisp(struct decoder *decoder)
{
	return skip_to(decoder, 8, NEXT(decode_ip));
}

static struct decode_step decode_amt(struct decoder *decoder)
{
	enum {
		MEMBERSHIP_QUERY = 4,
		MEMBERSHIP_UPDATE = 5,
		MULTICAST_DATA = 6
	};
	const uint8_t *type = take(decoder, 2);

	if (type && (*type == MEMBERSHIP_QUERY || *type == MEMBERSHIP_UPDATE))
		return skip_to(decoder, 10, NEXT(decode_ip));
	return type && *type == MULTICAST_DATA ? NEXT(decode_ip) : STOP;
}

static struct decode_step step_for_udp_port(uint16_t port)
{
	switch (port) {
	case 1701:
		return NEXT(decode_l2tp);
	case 2123:
	case 2152:
	case 3386:
		return NEXT(decode_gtp);
	case 2268:
		return NEXT(decode_amt);
	case 3544:
		return NEXT(decode_teredo);
	case 4341:
		return NEXT(decode_lisp);
	case 4754:
		return NEXT(decode_gre);
	case 4789:
	case 8472: /* Linux's default */
		return NEXT(decode_vxlan);
	case 4790:
		return NEXT(decode_vxlan_gpe);
	case 5072:
		return NEXT(decode_ayiya);
	case 5247:
		return NEXT(decode_capwap);
	case 6081:
		return NEXT(decode_geneve);
	case 6635:
		return NEXT(decode_mpls);
	case 37008:
		return NEXT(decode_tzsp);
	default:
		return STOP;
	}
}

/* DNS, NTP, NetBIOS, SNMP, QUIC, IKE and syslog, whose clients may pick a tunnel's port by chance.
 */
static bool is_common_service(uint16_t port)
{
	return port == 53 || port == 123 || port == 137 || port == 161 || port == 443 ||
	       port == 500 || port == 514;
}

struct decode_step step_for_udp_ports(uint16_t source, uint16_t destination)
{
	if (is_common_service(source) || is_common_service(destination))
		return STOP;

	struct decode_step step = step_for_udp_port(destination);

	return step.decode ? step : step_for_udp_port(source);
}
