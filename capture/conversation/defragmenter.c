#include "capture/conversation/defragmenter.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>

#include "capture/packet/payload.h"
#include "common/macros.h"

#define UNIT 8 /* of a fragment's offset */
#define MAX_DATA 65536
#define HEADER_ROOM 60
#define IPV6_HEADER 40
#define MAX_DEPTH 4 /* of fragments within fragments */

struct datagram {
	struct address source, destination;
	uint32_t id;
	uint8_t family, protocol;
	unsigned int depth;

	int64_t started, time;
	uint32_t header_size; /* 0 until the first fragment comes */
	uint32_t size;	      /* the furthest end of a fragment, or the end of the last one */
	uint32_t captured;    /* the lowest place where a fragment's capture was cut */
	uint32_t whole_units; /* from the start, without a hole */
	bool has_last;
	uint8_t arrived[MAX_DATA / UNIT / 8];
	uint8_t bytes[HEADER_ROOM + MAX_DATA];
};

struct defragmenter {
	datagram_taker *take;
	void *context;
	size_t count;
	struct datagram *waiting[DEFRAGMENTER_DATAGRAMS]; /* oldest first */
};

static int add_at_depth(struct defragmenter *defragmenter, const struct packet *packet,
			unsigned int depth);

struct defragmenter *defragmenter_create(datagram_taker *take, void *context)
{
	struct defragmenter *defragmenter = calloc(1, sizeof(*defragmenter));

	if (defragmenter) {
		defragmenter->take = take;
		defragmenter->context = context;
	}
	return defragmenter;
}

void defragmenter_destroy(struct defragmenter *defragmenter)
{
	for (size_t i = 0; defragmenter && i < defragmenter->count; i++)
		free(defragmenter->waiting[i]);
	free(defragmenter);
}

/* Some routers count a short frame's padding in IP's length, which PPPoE's then corrects. */
static uint32_t pppoe_end(const struct packet *packet, uint32_t offset)
{
	const uint8_t *ip = packet->data + offset;

	/* The Ethernet type, PPPoE's version and code, and the first byte of PPP's protocol. */
	if (offset < 10 || load_be32(ip - 10) != 0x88641100 || ip[-2] || load_be16(ip - 4) <= 2)
		return UINT32_MAX;
	return offset + load_be16(ip - 4) - 2;
}

uint32_t datagram_end(const struct packet *packet, const struct packet_layer *layer)
{
	bool ipv6 = layer->family == FAMILY_IPV6;
	uint32_t stated = load_be16(packet->data + layer->offset + (ipv6 ? 4 : 2));
	/* Offloaded frames state no length. */
	uint32_t end = stated ? layer->offset + stated + (ipv6 ? IPV6_HEADER : 0)
			      : MAX(packet->wire_length, packet->captured_length);

	return MIN(end, pppoe_end(packet, layer->offset));
}

/* Makes the first fragment's header that of the whole datagram. */
static struct packet packet_of(struct datagram *datagram)
{
	uint8_t *header = datagram->bytes + HEADER_ROOM - datagram->header_size;
	uint32_t length = datagram->header_size + datagram->size;
	uint32_t whole = MIN(datagram->whole_units * UNIT, datagram->size);

	if (datagram->family == FAMILY_IPV6) {
		store_be16(header + 4, datagram->size > UINT16_MAX ? 0 : datagram->size);
	} else {
		store_be16(header + 2, length > UINT16_MAX ? 0 : length);
		store_be16(header + 6, 0);
	}
	return (struct packet){ header, datagram->time,
				datagram->header_size + MIN(whole, datagram->captured), length,
				LINK_RAW };
}

static int release(struct defragmenter *defragmenter, size_t place)
{
	struct datagram *datagram = defragmenter->waiting[place];
	int result = 0;

	defragmenter->count--;
	for (size_t i = place; i < defragmenter->count; i++)
		defragmenter->waiting[i] = defragmenter->waiting[i + 1];
	if (datagram->header_size) {
		struct packet packet = packet_of(datagram);

		result = add_at_depth(defragmenter, &packet, datagram->depth + 1);
	}
	free(datagram);
	return result;
}

static bool belongs_to(const struct datagram *datagram, const struct packet_layer *layer,
		       const struct ip_fragment *fragment)
{
	/* In IPv6, only the first fragment's protocol counts. */
	return datagram->id == fragment->id && datagram->family == layer->family &&
	       (layer->family == FAMILY_IPV6 || datagram->protocol == fragment->protocol) &&
	       address_equal(&datagram->source, &layer->source) &&
	       address_equal(&datagram->destination, &layer->destination);
}

static bool has_unit(const struct datagram *datagram, uint32_t unit)
{
	return unit < MAX_DATA / UNIT && datagram->arrived[unit / 8] >> unit % 8 & 1;
}

static void keep_header(struct datagram *datagram, const struct packet *packet,
			const struct packet_layer *layer, const struct ip_fragment *fragment)
{
	const uint8_t *header = packet->data + layer->offset;
	uint32_t size = layer->family == FAMILY_IPV6 ? IPV6_HEADER : (header[0] & 0x0fU) * 4;
	uint8_t *copy = datagram->bytes + HEADER_ROOM - size;

	if (layer->offset + size > packet->captured_length)
		return;
	memcpy(copy, header, size);
	if (layer->family == FAMILY_IPV6)
		copy[6] = fragment->protocol;
	datagram->header_size = size;
	datagram->time = packet->time;
}

static void keep_data(struct datagram *datagram, const struct ip_fragment *fragment, uint32_t sent)
{
	const struct payload *data = &fragment->data;
	uint32_t end = MIN((uint64_t)data->position + sent, MAX_DATA);
	uint32_t captured = MIN(data->position + data->length, end);

	if (!datagram->has_last)
		datagram->size = fragment->is_last ? end : MAX(datagram->size, end);
	datagram->has_last |= fragment->is_last;
	for (uint32_t at = data->position; at < end; at += UNIT) {
		uint32_t size = MIN(captured - MIN(at, captured), UNIT);

		if (has_unit(datagram, at / UNIT))
			continue;
		datagram->arrived[at / UNIT / 8] |= 1 << at / UNIT % 8;
		if (size)
			memcpy(datagram->bytes + HEADER_ROOM + at,
			       data->bytes + (at - data->position), size);
		if (size < UNIT)
			datagram->captured = MIN(datagram->captured, at + size);
	}
	while (has_unit(datagram, datagram->whole_units))
		datagram->whole_units++;
}

static int add_fragment(struct defragmenter *defragmenter, const struct packet *packet,
			const struct packet_layer *layer, const struct ip_fragment *fragment,
			unsigned int depth)
{
	uint32_t start = fragment->data.bytes - packet->data;
	struct datagram *datagram;
	size_t place = 0;

	while (place < defragmenter->count &&
	       !belongs_to(defragmenter->waiting[place], layer, fragment))
		place++;
	if (place == DEFRAGMENTER_DATAGRAMS) {
		int result = release(defragmenter, 0);

		return result ? result : add_fragment(defragmenter, packet, layer, fragment, depth);
	}
	if (place == defragmenter->count) {
		datagram = malloc(sizeof(*datagram));
		if (!datagram)
			return -ENOMEM;
		memset(datagram, 0, offsetof(struct datagram, bytes));
		datagram->source = layer->source;
		datagram->destination = layer->destination;
		datagram->id = fragment->id;
		datagram->family = layer->family;
		datagram->protocol = fragment->protocol;
		datagram->started = packet->time;
		datagram->captured = MAX_DATA;
		defragmenter->waiting[defragmenter->count++] = datagram;
	}
	datagram = defragmenter->waiting[place];
	datagram->depth = MAX(datagram->depth, depth);
	if (!fragment->data.position && !datagram->header_size)
		keep_header(datagram, packet, layer, fragment);
	keep_data(datagram, fragment, MAX(datagram_end(packet, layer), start) - start);
	return datagram->has_last && datagram->whole_units * UNIT >= datagram->size
		       ? release(defragmenter, place)
		       : 0;
}

static int add_at_depth(struct defragmenter *defragmenter, const struct packet *packet,
			unsigned int depth)
{
	struct packet_fields fields;
	struct ip_fragment fragment;

	packet_decode(packet, &fields);
	for (unsigned int i = 0; i < fields.layer_count && depth < MAX_DEPTH; i++) {
		const struct packet_layer *layer = &fields.layers[i];

		if (!(layer->flags & LAYER_QUOTED) && ip_fragment_of(packet, layer, &fragment))
			return add_fragment(defragmenter, packet, layer, &fragment, depth);
	}
	return defragmenter->take(defragmenter->context, packet, &fields);
}

int defragmenter_add(struct defragmenter *defragmenter, const struct packet *packet)
{
	int result = 0;

	while (!result && defragmenter->count &&
	       packet->time - defragmenter->waiting[0]->started > DEFRAGMENTER_WAIT_NS)
		result = release(defragmenter, 0);
	return result ? result : add_at_depth(defragmenter, packet, 0);
}

int defragmenter_finish(struct defragmenter *defragmenter)
{
	int result = 0;

	while (!result && defragmenter->count)
		result = release(defragmenter, 0);
	return result;
}
