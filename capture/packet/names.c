/* The names of addresses, protocols, tags and link types. */
#include <arpa/inet.h>
#include <pcap/dlt.h>
#include <strings.h>

#include "capture/packet/decode.h"
#include "common/macros.h"

static const char *const protocol_names[256] = {
	[1] = "icmp",	[2] = "igmp",	[4] = "ipip",	   [6] = "tcp",	  [9] = "igrp",
	[17] = "udp",	[33] = "dccp",	[46] = "rsvp",	   [47] = "gre",  [50] = "esp",
	[51] = "ah",	[58] = "icmp6", [88] = "eigrp",	   [89] = "ospf", [103] = "pim",
	[112] = "vrrp", [132] = "sctp", [136] = "udplite",
};

const char *ip_protocol_name(uint8_t protocol)
{
	return protocol_names[protocol];
}

int ip_protocol_number(const char *name)
{
	for (int protocol = 0; protocol < 256; protocol++)
		if (protocol_names[protocol] && !strcasecmp(name, protocol_names[protocol]))
			return protocol;
	return strcasecmp(name, "icmpv6") ? -1 : IPPROTO_ICMPV6;
}

const char *packet_feature_name(enum packet_feature feature)
{
	/* In the order of their bits. */
	static const char *const names[] = { "vlan",   "mpls",	"pppoed", "pppoes",
					     "erspan", "vxlan", "geneve", "gtp",
					     "arp",    "rarp",	"ip",	  "ip6" };

	for (size_t bit = 0; bit < ARRAY_LENGTH(names); bit++)
		if (feature == 1U << bit)
			return names[bit];
	return NULL;
}

char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE])
{
	if (address_is_ipv4(address))
		inet_ntop(AF_INET, address->bytes + 12, text, ADDRESS_TEXT_SIZE);
	else
		inet_ntop(AF_INET6, address->bytes, text, ADDRESS_TEXT_SIZE);
	return text;
}

uint16_t link_type_from_dlt(int dlt)
{
	switch (dlt) {
	case DLT_RAW:
		return LINK_RAW;
	case DLT_ATM_RFC1483:
		return LINK_ATM_LLC;
	case DLT_ATM_CLIP:
		return LINK_ATM_CLIP;
	default:
		return dlt;
	}
}
