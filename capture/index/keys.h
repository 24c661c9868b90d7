/*
 * The keys in signatures. The indexer and the planner both hash through here, so they agree.
 * Keys have no direction and no depth: a composite one says only that a packet has both parts.
 */
#pragma once

#define XXH_INLINE_ALL
#ifdef __clang_analyzer__
#undef XXH_INLINE_ALL /* its body is not ours to analyse */
#endif
#include <xxhash.h>

#include "capture/index/format.h"
#include "capture/packet/tuple.h"

#define KEYS_ALL ((1U << KEY_KINDS) - 1)
#define KEYS_OF_VERSION_1 ((1U << KEY_NAME) - 1)
#define KEYS_TEXT_SIZE 64
/* A name is indexed under its last so many suffixes, such as com and example.com. */
#define KEY_SUFFIX_LABELS 4

struct key {
	enum key_kind kind;
	uint64_t hash;
};

static inline uint64_t key_hash_two(enum key_kind kind, uint64_t first, uint64_t second)
{
	const uint64_t words[2] = { first, second };

	return XXH3_64bits_withSeed(words, sizeof(words), kind);
}

static inline uint64_t key_hash_host(const struct address *address)
{
	return key_hash_two(KEY_HOST, address->words[0], address->words[1]);
}

static inline uint64_t key_hash_port(uint16_t port)
{
	return key_hash_two(KEY_PORT, port, 0);
}

static inline uint64_t key_hash_tag(uint32_t feature, uint32_t value)
{
	return key_hash_two(KEY_TAG, feature, value);
}

static inline uint64_t key_hash_host_host(uint64_t one_hash, uint64_t other_hash)
{
	return one_hash < other_hash ? key_hash_two(KEY_HOST_HOST, one_hash, other_hash)
				     : key_hash_two(KEY_HOST_HOST, other_hash, one_hash);
}

static inline uint64_t key_hash_host_port(uint64_t host_hash, uint16_t port)
{
	return key_hash_two(KEY_HOST_PORT, host_hash, port);
}

/*
 * The parts of a composite key may lie in different layers of a tunnel. Such a packet gets this key
 * for each of its hosts, in place of every pairing.
 */
static inline uint64_t key_hash_layered(enum key_kind kind, uint64_t host_hash)
{
	return key_hash_two(kind, host_hash, UINT64_MAX);
}

/* An address is indexed under two prefixes, /16 and /24 or /48 and /64. Counted out of 128. */
static inline unsigned int key_prefix_length(const struct address *address, bool longer)
{
	if (address_is_ipv4(address))
		return ADDRESS_IPV4_PREFIX + (longer ? 24 : 16);
	return longer ? 64 : 48;
}

static inline uint64_t key_hash_net(const struct address *address, unsigned int prefix_length)
{
	unsigned int word = prefix_length > 64;
	unsigned int spare_bits = 64 * (word + 1) - prefix_length;

	return key_hash_two(KEY_NET, address->words[word] << spare_bits, prefix_length);
}

static inline uint64_t key_hash_name(const char *name, size_t length)
{
	return XXH3_64bits_withSeed(name, length, KEY_NAME);
}

/* For the names below this one. */
static inline uint64_t key_hash_suffix(const char *suffix, size_t length)
{
	return key_hash_two(KEY_NAME, key_hash_name(suffix, length), 0);
}

/* In place of a name whose message was unfinished when its writer stopped. */
static inline uint64_t key_hash_unfinished(void)
{
	return key_hash_two(KEY_NAME, 0, UINT64_MAX);
}

static inline uint64_t key_hash_flow(struct community_id id)
{
	uint64_t words[2];

	memcpy(words, id.bytes, sizeof(words));
	return key_hash_two(KEY_FLOW, words[0], words[1]);
}

const char *key_kind_name(enum key_kind kind);

/* Reads a list such as "host,port,host+port", or "all" or "none", as a bit for each kind. */
int keys_parse(const char *text, uint32_t *keys, struct error *error);
char *keys_format(uint32_t keys, char text[KEYS_TEXT_SIZE]);
