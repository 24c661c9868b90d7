/* Lays out one frame with right lengths and checksums. All but its first bytes stay zero. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum tcp_flag {
	TCP_FIN = 0x01,
	TCP_SYN = 0x02,
	TCP_PUSH = 0x08,
	TCP_ACK = 0x10,
};

struct endpoint {
	uint32_t address; /* for IPv6, the last 32 bits */
	uint32_t sequence;
	uint16_t port;
};

struct frame {
	struct endpoint source, destination;
	uint64_t number;
	const char *text; /* if set, the data in place of the number; it settles the length */
	uint32_t length;  /* raised if the headers and the number need more */
	uint32_t vxlan;	  /* this and the next are 0 for none */
	uint16_t vlan;
	uint8_t protocol;
	uint8_t tcp_flags;
	bool ipv6;
	bool reply;
};

/* Settles frame->length, and returns how many of those bytes are payload. */
uint32_t frame_write(struct frame *frame, uint8_t *bytes);
