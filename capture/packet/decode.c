/* The loop that runs the protocol decoders. */
#include <stddef.h>

#include "capture/packet/decode_plain.h"

/* Header-only capture keeps this much of a frame in which it finds no addresses. */
#define UNKNOWN_HEADER_LENGTH 64U

_Static_assert(offsetof(struct packet_layer, offset) == LAYER_FLOW_SIZE, "flow key has padding");

void decoder_run(struct decoder *decoder, struct decode_step step)
{
	while (step.decode) {
		if (decoder->headers == PACKET_MAX_HEADERS) {
			decoder->fields->features |= FEATURE_TOO_DEEP;
			return;
		}
		decoder->headers++;
		step = step.decode(decoder);
	}
}

void decoder_add_tag(struct decoder *decoder, enum packet_feature feature, uint32_t value)
{
	struct packet_fields *fields = decoder->fields;

	fields->features |= feature;
	if (fields->tag_count == PACKET_MAX_TAGS)
		fields->features |= FEATURE_TOO_DEEP;
	else
		fields->tags[fields->tag_count++] = (struct packet_tag){ feature, value };
}

struct packet_layer *decoder_add_layer(struct decoder *decoder, enum layer_family family)
{
	struct packet_fields *fields = decoder->fields;

	if (fields->layer_count == PACKET_MAX_LAYERS) {
		fields->features |= FEATURE_TOO_DEEP;
		return NULL;
	}
	decoder->layer = &fields->layers[fields->layer_count++];
	*decoder->layer = (struct packet_layer){
		.family = family,
		.flags = decoder->quoted ? LAYER_QUOTED : 0,
		.offset = decoder->offset,
	};
	return decoder->layer;
}

void packet_decode_in_steps(const struct packet *packet, struct packet_fields *fields)
{
	static const uint8_t nothing[1];
	struct decoder decoder = {
		.data = packet->data ? packet->data : nothing,
		.end = packet->captured_length,
		.fields = fields,
	};

	memset(fields, 0, offsetof(struct packet_fields, layers));
	decoder_run(&decoder, step_for_link_type(packet->link_type));
	if (!fields->layer_count && decoder.seen < UNKNOWN_HEADER_LENGTH)
		decoder.seen = UNKNOWN_HEADER_LENGTH;
	fields->header_length =
		decoder.seen < packet->captured_length ? decoder.seen : packet->captured_length;
}

void packet_decode(const struct packet *packet, struct packet_fields *fields)
{
	struct plain_packet plain;

	if (decode_plain(packet, &plain))
		plain_to_fields(&plain, fields);
	else
		packet_decode_in_steps(packet, fields);
}
