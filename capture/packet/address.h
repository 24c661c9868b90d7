/* IPv4 and IPv6 addresses in one 16-byte form, to hash and compare without looking inside. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/bytes.h"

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

/* Both write whole words, as those are what is hashed and compared next. */
static inline void address_set_ipv4(struct address *address, const uint8_t bytes[4])
{
	address->words[0] = 0;
	address->words[1] = htole64((uint64_t)load_le32(bytes) << 32 | 0xffff0000);
}

static inline void address_set_ipv6(struct address *address, const uint8_t bytes[16])
{
	address->words[0] = htole64(load_le64(bytes));
	address->words[1] = htole64(load_le64(bytes + 8));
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
