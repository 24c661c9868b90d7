/* A captured packet as every layer passes it on: borrowed bytes, a time and a link type. */
#pragma once

#include <stdint.h>

/* The most bytes one packet may hold. libpcap and Wireshark read no more either. */
#define PACKET_MAX_LENGTH 262144U

/* The last time a packet can have, in 2262, so that INT64_MAX is an exclusive bound for all. */
#define PACKET_MAX_TIME (INT64_MAX - 1)

/* The numbers that capture files use (LINKTYPE_*). Any other is stored without being decoded. */
enum link_type {
	LINK_NULL = 0,
	LINK_ETHERNET = 1,
	LINK_TOKEN_RING = 6,
	LINK_SLIP = 8,
	LINK_PPP = 9,
	LINK_FDDI = 10,
	LINK_RAW_LINUX = 12,
	LINK_RAW_OPENBSD = 14,
	LINK_PPP_HDLC = 50,
	LINK_PPPOE = 51,
	LINK_ATM_LLC = 100,
	LINK_RAW = 101,
	LINK_CISCO_HDLC = 104,
	LINK_WIFI = 105,
	LINK_ATM_CLIP = 106,
	LINK_FRAME_RELAY = 107,
	LINK_LOOP = 108,
	LINK_ENC = 109,
	LINK_SLL = 113,
	LINK_PFLOG = 117,
	LINK_PRISM = 119,
	LINK_RADIOTAP = 127,
	LINK_FIREWIRE = 138,
	LINK_AVS = 163,
	LINK_JUNIPER_ETHERNET = 178,
	LINK_PPI = 192,
	LINK_ERF = 197,
	LINK_PPP_WITH_DIRECTION = 204,
	LINK_IPNET = 226,
	LINK_IPV4 = 228,
	LINK_IPV6 = 229,
	LINK_NFLOG = 239,
	LINK_NETANALYZER = 240,
	LINK_INFINIBAND_IP = 242,
	LINK_PKTAP = 258,
	LINK_ETHERNET_MPACKET = 274,
	LINK_SLL2 = 276,
};

struct packet {
	const uint8_t *data;
	int64_t time;		  /* nanoseconds since 1970, from 0 to PACKET_MAX_TIME */
	uint32_t captured_length; /* bytes at data, from 0 to PACKET_MAX_LENGTH */
	uint32_t wire_length;
	uint16_t link_type;
};

/* The link type for what pcap_datalink() returns; the two differ for a few old types. */
uint16_t link_type_from_dlt(int dlt);
