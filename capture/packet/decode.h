/*
 * Finds the addresses, ports and tags of a packet at every depth of tagging and tunnelling.
 *
 * Decoding looks at one packet alone and cannot fail: it reports what the bytes hold and stops
 * where they end or stop making sense. The index and the matcher both see a packet through this,
 * so they cannot disagree. Fragments are not reassembled: the first has ports and inner layers,
 * and later ones have only their own addresses and protocol.
 */
#pragma once

#include "capture/packet/address.h"
#include "capture/packet/packet.h"

#define PACKET_MAX_LAYERS 16
#define PACKET_MAX_TAGS 32 /* VLAN tags, MPLS labels and tunnel identifiers */
#define PACKET_MAX_ETHERNETS 8
#define PACKET_MAX_HEADERS 64 /* headers of all kinds */

enum layer_family {
	FAMILY_ANY = 0, /* in expressions only */
	FAMILY_ARP = 1, /* ARP and RARP: sender and target as IPv4 addresses, and no protocol */
	FAMILY_IPV4 = 4,
	FAMILY_IPV6 = 6,
};

enum layer_flag {
	LAYER_HAS_PORTS = 1 << 0, /* TCP, UDP, UDP-Lite, SCTP or DCCP; else both ports are 0 */
	LAYER_HAS_TCP_FLAGS = 1 << 1,
	LAYER_HAS_ICMP_TYPE = 1 << 2,
	LAYER_FRAGMENT = 1 << 3,       /* any fragment, the first included */
	LAYER_LATER_FRAGMENT = 1 << 4, /* a fragment without the transport header */
	LAYER_QUOTED = 1 << 5,	       /* part of the packet that an ICMP error quotes */
	LAYER_NO_DESTINATION = 1 << 6, /* the packet is cut off after the source address */
};

/* Headers between IP and the transport protocol. "ip6 proto 44" matches through these. */
enum layer_extension {
	EXTENSION_HOP_BY_HOP = 1 << 0,
	EXTENSION_ROUTING = 1 << 1,
	EXTENSION_FRAGMENT = 1 << 2,
	EXTENSION_AUTHENTICATION = 1 << 3,
	EXTENSION_DESTINATION = 1 << 4,
	EXTENSION_SHIM6 = 1 << 5,
};

/* One IP or ARP header and its transport header. A value that the packet lacks is 0. */
struct packet_layer {
	struct address source;
	struct address destination;
	uint16_t source_port;
	uint16_t destination_port;
	uint8_t family;	    /* enum layer_family */
	uint8_t protocol;   /* the IP protocol after any extension headers */
	uint8_t flags;	    /* enum layer_flag */
	uint8_t extensions; /* enum layer_extension */
	/* The bytes above identify a flow and have no padding; those below vary within one. */
	uint32_t offset;	   /* of the IP or ARP header in the packet */
	uint32_t transport_offset; /* 0 in later fragments */
	uint8_t tcp_flags;
	uint8_t icmp_type;
	uint8_t icmp_code;
};

#define LAYER_FLOW_SIZE 40

enum packet_feature {
	FEATURE_VLAN = 1 << 0,
	FEATURE_MPLS = 1 << 1,
	FEATURE_PPPOE_DISCOVERY = 1 << 2,
	FEATURE_PPPOE_SESSION = 1 << 3,
	FEATURE_ERSPAN = 1 << 4,
	FEATURE_VXLAN = 1 << 5,
	FEATURE_GENEVE = 1 << 6,
	FEATURE_GTP = 1 << 7,
	FEATURE_ARP = 1 << 8,
	FEATURE_RARP = 1 << 9,
	/* These two hold even if the header is cut off before its addresses and gives no layer. */
	FEATURE_IPV4 = 1 << 10,
	FEATURE_IPV6 = 1 << 11,
	FEATURE_TOO_DEEP = 1 << 12, /* one of the limits above left something out */
};

/* A VLAN ID, MPLS label, PPPoE or ERSPAN session, VXLAN or Geneve network, or GTP tunnel. */
struct packet_tag {
	uint32_t feature; /* one enum packet_feature */
	uint32_t value;
};

struct packet_fields {
	/* What header-only capture keeps. Cut to this, a packet decodes to the same fields. */
	uint32_t header_length;
	uint16_t features; /* enum packet_feature */
	uint8_t layer_count;
	uint8_t tag_count;
	uint16_t ether_type; /* the innermost, from any header that carries one */
	uint8_t ethernet_count;
	struct packet_layer layers[PACKET_MAX_LAYERS];	 /* outermost first */
	struct packet_tag tags[PACKET_MAX_TAGS];	 /* outermost first */
	uint32_t ethernet_offsets[PACKET_MAX_ETHERNETS]; /* of whole Ethernet headers */
};

/* Sets the counts and that many entries; fields needs no clearing beforehand. */
void packet_decode(const struct packet *packet, struct packet_fields *fields);

/* The innermost layer that is not quoted: the conversation itself. NULL if there is no layer. */
static inline const struct packet_layer *packet_main_layer(const struct packet_fields *fields)
{
	for (unsigned count = fields->layer_count; count; count--)
		if (!(fields->layers[count - 1].flags & LAYER_QUOTED))
			return &fields->layers[count - 1];
	return NULL;
}

/* The bit for an IP protocol number that decoding steps over, or 0 for any other. */
static inline uint8_t layer_extension_of(uint8_t protocol)
{
	switch (protocol) {
	case 0:
		return EXTENSION_HOP_BY_HOP;
	case 43:
		return EXTENSION_ROUTING;
	case 44:
		return EXTENSION_FRAGMENT;
	case 51:
		return EXTENSION_AUTHENTICATION;
	case 60:
		return EXTENSION_DESTINATION;
	case 140:
		return EXTENSION_SHIM6;
	default:
		return 0;
	}
}

/* "tcp" for 6, as the query language spells it; NULL for a protocol without a name. */
const char *ip_protocol_name(uint8_t protocol);

/* The reverse, in any letter case; -1 for an unknown name. */
int ip_protocol_number(const char *name);

/* "vlan" for FEATURE_VLAN, as the query language spells it; NULL for FEATURE_TOO_DEEP. */
const char *packet_feature_name(enum packet_feature feature);
