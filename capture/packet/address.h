/* IPv4 and IPv6 addresses in one 16-byte form, to hash and compare without looking inside. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define ADDRESS_TEXT_SIZE 46

/* Where an IPv4 address starts in the 16 bytes, in bits. */
#define ADDRESS_IPV4_PREFIX 96

/* Network byte order. IPv4 a.b.c.d is held as ::ffff:a.b.c.d. */
struct address {
	union {
		uint8_t bytes[16];
		uint64_t words[2];
	};
};

static inline void address_set_ipv4(struct address *address, const uint8_t bytes[4])
{
	static const uint8_t prefix[12] = { [10] = 0xff, [11] = 0xff };

	memcpy(address->bytes, prefix, sizeof(prefix));
	memcpy(address->bytes + sizeof(prefix), bytes, 4);
}

static inline bool address_is_ipv4(const struct address *address)
{
	return !address->words[0] && !memcmp(address->bytes + 8, "\0\0\xff\xff", 4);
}

static inline bool address_equal(const struct address *a, const struct address *b)
{
	return a->words[0] == b->words[0] && a->words[1] == b->words[1];
}

/* Returns text. */
char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE]);
