#include "capture/packet/tuple.h"

#include <netinet/in.h>
#include <nettle/base16.h>
#include <nettle/base64.h>
#include <nettle/sha1.h>

#include "common/bytes.h"
#include "common/macros.h"

#define VERSION_PREFIX "1:"
#define PREFIX_LENGTH (sizeof(VERSION_PREFIX) - 1)

_Static_assert(sizeof(struct flow_tuple) == 40, "tuples are compared and stored as they are");

/* The type that answers this one or that it answers, or -1. The specification fixes the list. */
static int icmp_counterpart(uint8_t protocol, uint8_t type)
{
	static const uint8_t pairs[][3] = {
		{ IPPROTO_ICMP, 8, 0 },	      { IPPROTO_ICMP, 13, 14 },
		{ IPPROTO_ICMP, 15, 16 },     { IPPROTO_ICMP, 10, 9 },
		{ IPPROTO_ICMP, 17, 18 },     { IPPROTO_ICMPV6, 128, 129 },
		{ IPPROTO_ICMPV6, 130, 131 }, { IPPROTO_ICMPV6, 133, 134 },
		{ IPPROTO_ICMPV6, 135, 136 }, { IPPROTO_ICMPV6, 139, 140 },
		{ IPPROTO_ICMPV6, 144, 145 },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(pairs); i++)
		if (pairs[i][0] == protocol && (pairs[i][1] == type || pairs[i][2] == type))
			return pairs[i][1] + pairs[i][2] - type;
	return -1;
}

static bool is_reversed(const struct packet_layer *layer, uint16_t source_port,
			uint16_t destination_port)
{
	for (int word = 0; word < 2; word++)
		if (layer->source.words[word] != layer->destination.words[word])
			return load_be64(&layer->source.words[word]) >
			       load_be64(&layer->destination.words[word]);
	return source_port > destination_port;
}

unsigned int flow_tuple_of(const struct packet_layer *layer, struct flow_tuple *tuple)
{
	uint16_t source_port = layer->source_port;
	uint16_t destination_port = layer->destination_port;
	bool one_way = false;

	if (layer->flags & LAYER_HAS_ICMP_TYPE) {
		int counterpart = icmp_counterpart(layer->protocol, layer->icmp_type);

		one_way = counterpart < 0;
		source_port = layer->icmp_type;
		destination_port = one_way ? layer->icmp_code : counterpart;
	}

	unsigned int sender = !one_way && is_reversed(layer, source_port, destination_port);

	tuple->ends[sender] = layer->source;
	tuple->ends[!sender] = layer->destination;
	tuple->ports[sender] = source_port;
	tuple->ports[!sender] = destination_port;
	tuple->protocol = layer->protocol;
	tuple->flags = layer->flags & (LAYER_HAS_PORTS | LAYER_HAS_ICMP_TYPE);
	tuple->reserved = 0;
	return sender;
}

static void fill_block(uint8_t input[SHA1_BLOCK_SIZE], const struct flow_tuple *tuple)
{
	uint8_t *end = input + 2; /* after the seed */

	memset(input, 0, SHA1_BLOCK_SIZE);
	if (address_is_ipv4(&tuple->ends[0]) && address_is_ipv4(&tuple->ends[1])) {
		end = mempcpy(end, tuple->ends[0].bytes + 12, 4);
		end = mempcpy(end, tuple->ends[1].bytes + 12, 4);
	} else {
		end = mempcpy(end, tuple->ends, sizeof(tuple->ends));
	}
	*end = tuple->protocol;
	end += 2;
	/* The specification does not know that these two have ports. */
	if (tuple->flags && tuple->protocol != IPPROTO_DCCP && tuple->protocol != IPPROTO_UDPLITE) {
		store_be16(end, tuple->ports[0]);
		store_be16(end + 2, tuple->ports[1]);
		end += 4;
	}
	/* The indexer does this for every flow, and one block is quicker to pad here. */
	*end = 0x80;
	store_be16(input + SHA1_BLOCK_SIZE - 2, 8 * (end - input));
}

/* In stages, because a wide load of bytes that were just stored waits for all before it. */
void community_ids_of(const struct flow_tuple *tuples, unsigned int count, struct community_id *ids)
{
	static const uint32_t start[] = { 0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476,
					  0xc3d2e1f0 };
	uint8_t inputs[COMMUNITY_ID_BATCH][SHA1_BLOCK_SIZE];
	uint32_t states[COMMUNITY_ID_BATCH][ARRAY_LENGTH(start)];

	for (unsigned int i = 0; i < count; i++) {
		fill_block(inputs[i], &tuples[i]);
		memcpy(states[i], start, sizeof(start));
	}
	for (unsigned int i = 0; i < count; i++)
		nettle_sha1_compress(states[i], inputs[i]);
	for (unsigned int i = 0; i < count; i++)
		for (size_t word = 0; word < ARRAY_LENGTH(start); word++)
			store_be32(ids[i].bytes + 4 * word, states[i][word]);
}

struct community_id community_id_of(const struct flow_tuple *tuple)
{
	struct community_id id;

	community_ids_of(tuple, 1, &id);
	return id;
}

char *community_id_format(const struct community_id *id, char text[COMMUNITY_ID_TEXT_SIZE])
{
	base64_encode_raw(stpcpy(text, VERSION_PREFIX), sizeof(id->bytes), id->bytes);
	text[COMMUNITY_ID_TEXT_SIZE - 1] = '\0';
	return text;
}

bool community_id_parse(const char *text, size_t length, struct community_id *id)
{
	uint8_t bytes[2 * sizeof(id->bytes)];
	struct base16_decode_ctx base16;
	struct base64_decode_ctx base64;
	size_t size = 0;
	bool good;

	if (length < PREFIX_LENGTH || length > PREFIX_LENGTH + sizeof(bytes) ||
	    memcmp(text, VERSION_PREFIX, PREFIX_LENGTH) != 0)
		return false;
	text += PREFIX_LENGTH;
	length -= PREFIX_LENGTH;
	base16_decode_init(&base16);
	base64_decode_init(&base64);
	if (length == sizeof(bytes))
		good = base16_decode_update(&base16, &size, bytes, length, text);
	else
		good = base64_decode_update(&base64, &size, bytes, length, text);
	if (!good || size != sizeof(id->bytes))
		return false;
	memcpy(id->bytes, bytes, size);
	return true;
}
