#include "capture/packet/datagram.h"

#include <stdlib.h>

#include "capture/packet/payload.h"

#define UNIT 8 /* in which offsets are given */
#define MAX_UNITS (2 * 65536 / UNIT + 2)
/* A second first fragment this soon overlaps the one before. Later, it starts another datagram. */
#define OVERLAP_NS 1000000000LL

bool datagram_part_of(const struct packet *packet, const struct packet_layer *layer,
		      struct datagram_key *key, struct datagram_part *part)
{
	bool ipv6 = layer->family == FAMILY_IPV6;
	struct ip_fragment fragment;

	if (layer->flags & LAYER_QUOTED || !ip_fragment_of(packet, layer, &fragment))
		return false;

	uint32_t stated =
		load_be16(packet->data + layer->offset + (ipv6 ? 4 : 2)) + (ipv6 ? 40 : 0);
	uint32_t headers = fragment.data.bytes - packet->data - layer->offset;
	uint32_t start = fragment.data.position;

	*key = (struct datagram_key){ layer->source, layer->destination, fragment.id,
				      ipv6 ? 0 : fragment.protocol };
	*part = (struct datagram_part){ packet->time, start,
					start + (stated > headers ? stated - headers : 0),
					fragment.is_last };
	return true;
}

static const struct datagram_part *part_at(const struct datagram_part *parts, size_t index,
					   size_t stride)
{
	return (const void *)((const char *)parts + index * stride);
}

/* Copies and overlaps that come once it is whole are its own, unless another datagram follows. */
static size_t take_stragglers(const struct datagram_part *parts, size_t taken, size_t count,
			      size_t stride)
{
	size_t end = taken;

	for (; end < count; end++) {
		const struct datagram_part *part = part_at(parts, end, stride);

		if (llabs(part->time - parts->time) > DATAGRAM_LIFE_NS)
			break;
		if (!part->start)
			return taken;
	}
	return end;
}

size_t datagram_extent(const struct datagram_part *parts, size_t count, size_t stride,
		       bool *is_whole)
{
	uint64_t seen[MAX_UNITS / 64 + 1] = { 0 };
	uint32_t filled = 0, size = UINT32_MAX;
	int64_t latest = parts->time;
	size_t taken = 0;

	for (*is_whole = false; taken < count && !*is_whole; taken++) {
		const struct datagram_part *part = part_at(parts, taken, stride);
		uint32_t end = (part->end + UNIT - 1) / UNIT;

		if (llabs(part->time - parts->time) > DATAGRAM_LIFE_NS ||
		    (!part->start && filled && llabs(part->time - latest) > OVERLAP_NS))
			return taken;
		latest = part->time;
		for (uint32_t unit = part->start / UNIT; unit < end && unit < MAX_UNITS; unit++)
			seen[unit / 64] |= 1ULL << unit % 64;
		while (seen[filled / 64] >> filled % 64 & 1)
			filled++;
		if (part->is_last)
			size = end;
		*is_whole = filled >= size;
	}
	return take_stragglers(parts, taken, count, stride);
}
