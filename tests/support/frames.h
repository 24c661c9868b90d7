/* Builds frames from hexadecimal, for unit tests to pick apart. */
#pragma once

#include "capture/packet/packet.h"

#define FRAME_MAX_SIZE 2048

/* Pieces of frames, in hexadecimal. IP lengths are 0, which means "to the end". */
#define ETHERNET(type) "020000000002 020000000001" type
#define IPV4_BETWEEN(protocol, addresses) "4500 0000 0000 0000 40" protocol "0000" addresses
#define IPV4(protocol) IPV4_BETWEEN(protocol, "0a000001 0a000002")
#define OUTER_IPV4(protocol) IPV4_BETWEEN(protocol, "c0000201 c0000202")
#define IPV6(protocol)                                                 \
	"60000000 0000" protocol "40 20010db8000000000000000000000001" \
	"20010db8000000000000000000000002"
#define TCP_SYN_TO_80 "04d2 0050 00000001 00000000 5002 ffff 0000 0000"
#define UDP(port) "c000" port "0000 0000"
#define IPV4_TCP IPV4("06") TCP_SYN_TO_80
#define ETHERNET_TCP ETHERNET("0800") IPV4_TCP
#define OVER_GRE ETHERNET("0800") OUTER_IPV4("2f")
#define OVER_UDP(port) ETHERNET("0800") OUTER_IPV4("11") UDP(port)

/* A packet at time 0 whose bytes are in `bytes`. Spaces in `hex` are ignored. */
struct packet frame_from_hex(uint16_t link_type, const char *hex, uint8_t bytes[FRAME_MAX_SIZE]);
