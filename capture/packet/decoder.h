/*
 * What the protocol decoders share. Each reads one header at the cursor and names the next.
 *
 * Bytes are reached only through peek() and take(), which check the length and remember the last
 * byte looked at. That mark is the packet's header length.
 */
#pragma once

#include "capture/packet/decode.h"
#include "common/bytes.h"
#include "common/macros.h"

enum ether_type {
	ETHER_MAX_LENGTH = 1500, /* up to here the field is an IEEE 802.3 length */
	ETHER_IPV4 = 0x0800,
	ETHER_ARP = 0x0806,
	ETHER_TRILL = 0x22f3,
	ETHER_BRIDGED = 0x6558,
	ETHER_RARP = 0x8035,
	ETHER_VLAN = 0x8100,
	ETHER_IPV6 = 0x86dd,
	ETHER_MPLS = 0x8847,
	ETHER_MPLS_MULTICAST = 0x8848,
	ETHER_PPPOE_DISCOVERY = 0x8863,
	ETHER_PPPOE_SESSION = 0x8864,
	ETHER_JUMBO_LLC = 0x8870,
	ETHER_SERVICE_VLAN = 0x88a8,
	ETHER_MACSEC = 0x88e5,
	ETHER_BACKBONE_BRIDGE = 0x88e7,
	ETHER_FABRICPATH = 0x8903,
	ETHER_CISCO_METADATA = 0x8909,
	ETHER_VN_TAG = 0x8926,
	ETHER_HSR = 0x892f,
	ETHER_E_TAG = 0x893f,
	ETHER_NSH = 0x894f,
	ETHER_OLD_QINQ = 0x9100,
	ETHER_OLD_QINQ_2 = 0x9200,
	ETHER_ARISTA = 0xd28b,
	ETHER_REDUNDANCY_TAG = 0xf1c1,
};

struct decoder {
	const uint8_t *data;
	size_t offset;
	size_t end; /* of the capture, or of the enclosing datagram if that is sooner */
	size_t seen;
	unsigned headers;
	bool quoted;
	bool wifi_padded; /* the driver aligned the 802.11 frame's body to four bytes */
	struct packet_layer *layer;
	struct packet_fields *fields;
};

struct decode_step {
	struct decode_step (*decode)(struct decoder *decoder);
};

#define NEXT(function) ((struct decode_step){ function })
#define STOP NEXT(NULL)

static inline const uint8_t *peek(struct decoder *decoder, size_t length)
{
	bool present = length <= decoder->end - decoder->offset;
	size_t last = present ? decoder->offset + length : decoder->end;

	if (last > decoder->seen)
		decoder->seen = last;
	return present ? decoder->data + decoder->offset : NULL;
}

static inline const uint8_t *take(struct decoder *decoder, size_t length)
{
	const uint8_t *bytes = peek(decoder, length);

	if (bytes)
		decoder->offset += length;
	return bytes;
}

static inline struct decode_step skip_to(struct decoder *decoder, size_t length,
					 struct decode_step next)
{
	return take(decoder, length) ? next : STOP;
}

/* Hides what follows the next length bytes, such as Ethernet padding. */
static inline void limit(struct decoder *decoder, size_t length)
{
	if (length < decoder->end - decoder->offset)
		decoder->end = decoder->offset + length;
}

static inline size_t round_up_to_4(size_t length)
{
	return (length + 3) & ~(size_t)3;
}

/* decode.c */
void decoder_run(struct decoder *decoder, struct decode_step step);
void decoder_add_tag(struct decoder *decoder, enum packet_feature feature, uint32_t value);
struct packet_layer *decoder_add_layer(struct decoder *decoder, enum layer_family family);
/* packet_decode() without its fast path, which tests compare with it. */
void packet_decode_in_steps(const struct packet *packet, struct packet_fields *fields);

/* decode_link.c */
struct decode_step step_for_link_type(uint32_t link_type);
struct decode_step decode_ppp(struct decoder *decoder);
struct decode_step decode_frame_relay(struct decoder *decoder);

/* decode_wifi.c */
struct decode_step decode_radiotap(struct decoder *decoder);
struct decode_step decode_prism(struct decoder *decoder);
struct decode_step decode_wifi(struct decoder *decoder);
struct decode_step decode_wifi_in_capwap(struct decoder *decoder);

/* decode_ethernet.c */
struct decode_step step_for_ether_type(struct decoder *decoder, uint16_t type);
struct decode_step decode_ethernet(struct decoder *decoder);
struct decode_step decode_llc(struct decoder *decoder);
struct decode_step decode_snap(struct decoder *decoder);
struct decode_step decode_mpls(struct decoder *decoder);
struct decode_step decode_pppoe(struct decoder *decoder);

/* decode_ip.c */
struct decode_step decode_ip(struct decoder *decoder); /* either version */
struct decode_step decode_ipv6(struct decoder *decoder);
struct decode_step decode_arp(struct decoder *decoder);

/* decode_transport.c */
struct decode_step step_for_ip_protocol(uint8_t protocol);

/* decode_tunnel.c */
struct decode_step step_for_udp_ports(uint16_t source, uint16_t destination);
struct decode_step decode_gre(struct decoder *decoder);
struct decode_step decode_nsh(struct decoder *decoder);
struct decode_step decode_etherip(struct decoder *decoder);
