/* Minima, maxima and interval bitmaps: what signatures cannot say about ranges and prefixes. */
#pragma once

#include "capture/index/format.h"
#include "capture/packet/decode.h"

void ranges_init(struct ranges *ranges);
void ranges_add_address(struct ranges *ranges, const struct address *address);
void ranges_add_port(struct ranges *ranges, uint16_t port);
/* A layer's protocol and its extension headers. */
void ranges_add_protocols(struct ranges *ranges, uint8_t protocol, uint8_t extensions);
void ranges_merge(struct ranges *sum, const struct ranges *part);

/* Each is false only if no packet has such a value. Bounds are inclusive. */
bool ranges_may_have_net(const struct ranges *ranges, const struct address *address,
			 unsigned int prefix_length);
bool ranges_may_have_ports(const struct ranges *ranges, uint16_t low, uint16_t high);
bool ranges_may_have_protocol(const struct ranges *ranges, uint8_t protocol);
