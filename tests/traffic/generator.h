/*
 * Makes up Ethernet traffic. The same settings give the same packets, and each packet's payload
 * starts with its number, in eight big-endian bytes, so that a test can tell which ones it lacks.
 *
 * Clients are in 10.0.0.0/8 and fd00::/64, servers in 198.18.0.0/15 and 2001:db8::/64, and a
 * flood's sources in 240.0.0.0/4. No other address appears unless it is planted.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define TRAFFIC_MIN_LENGTH 62
#define TRAFFIC_MAX_LENGTH 9014
#define TRAFFIC_MAX_NEEDLES 64

enum traffic_mode {
	TRAFFIC_FLOWS, /* conversations of heavy-tailed length, between hosts of skewed popularity
			*/
	TRAFFIC_FLOOD, /* SYNs to one server, each from a new address */
	TRAFFIC_SCAN,  /* SYNs from one client to every port of one server after another */
};

/* A host that sends `count` packets, evenly spread, from port 31337 to 198.51.100.1:4444. */
struct needle {
	uint8_t address[4];
	uint64_t count;
};

struct traffic_settings {
	enum traffic_mode mode;
	uint64_t seed;
	uint64_t packets;
	uint32_t length; /* of every frame; 0 for a mix of sizes */
	uint32_t hosts;	 /* clients; there are a quarter as many servers */
	uint32_t flows;	 /* at any one time */
	bool variety;	 /* some flows are IPv6, ICMP, tagged or in VXLAN; needs a length of 0 */
	bool names; /* DNS, TLS and HTTP flows carry one; needs no variety, and spoils checksums */
	struct needle needles[TRAFFIC_MAX_NEEDLES];
	size_t needle_count;
};

struct generator;

struct generator *generator_create(const struct traffic_settings *settings);
/* Returns the length. The bytes must start as zeros, and then be written only by this. */
uint32_t generator_next(struct generator *generator, uint8_t bytes[TRAFFIC_MAX_LENGTH]);
void generator_destroy(struct generator *generator);
