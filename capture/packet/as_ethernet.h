/* For programs that read only Ethernet. */
#pragma once

#include "capture/packet/packet.h"

/*
 * Gives a packet of another link type an Ethernet header, with addresses of zero, in place of its
 * own. One without IP or ARP is kept whole behind the experimental type 0x88b5. The packet then
 * points into `frame`.
 */
void packet_as_ethernet(struct packet *packet, uint8_t frame[PACKET_MAX_LENGTH]);
