/* "inner" and "outer": a packet's fields as if it had only one layer. */
#include <netinet/in.h>

#include "capture/expression/parser.h"

#define FAMILY_FEATURES (FEATURE_IPV4 | FEATURE_IPV6 | FEATURE_ARP | FEATURE_RARP)

static uint16_t features_of(const struct packet_layer *layer)
{
	if (layer->family == FAMILY_ARP)
		return FEATURE_ARP | FEATURE_RARP;
	return layer->family == FAMILY_IPV4 ? FEATURE_IPV4 : FEATURE_IPV6;
}

/* A later fragment does not show whether its datagram carries a tunnel. */
static bool may_hide_layers(const struct packet_layer *layer)
{
	return layer->flags & LAYER_LATER_FRAGMENT && layer->protocol != IPPROTO_TCP &&
	       layer->protocol != IPPROTO_SCTP && layer->protocol != IPPROTO_ICMP &&
	       layer->protocol != IPPROTO_ICMPV6;
}

/* Tags belong to no layer, so all are kept. `layer` is NULL for a frame without IP or ARP. */
static void keep_layer(const struct packet_fields *fields, const struct packet_layer *layer,
		       bool inner, struct packet_fields *kept)
{
	*kept = *fields;
	kept->layer_count = kept->ethernet_count = 0;
	if (fields->layer_count)
		kept->features &= ~FAMILY_FEATURES | (layer ? features_of(layer) : 0);
	if (layer && layer->offset != fields->layers[fields->layer_count - 1].offset)
		kept->ether_type = 0;
	/* A source-routed header has two. */
	for (unsigned int i = 0; layer && i < fields->layer_count; i++)
		if (fields->layers[i].offset == layer->offset)
			kept->layers[kept->layer_count++] = fields->layers[i];
	for (unsigned int i = 0; i < fields->ethernet_count && (inner || !i); i++) {
		if (!layer || fields->ethernet_offsets[i] < layer->offset) {
			kept->ethernet_offsets[0] = fields->ethernet_offsets[i];
			kept->ethernet_count = 1;
		}
	}
}

static bool carries_bare_frame(const struct packet_fields *fields, const struct packet_layer *layer)
{
	return fields->ethernet_count && layer == &fields->layers[fields->layer_count - 1] &&
	       fields->ethernet_offsets[fields->ethernet_count - 1] > layer->offset;
}

bool confined_matches(const struct expression *expression, bool inner, const struct packet *packet,
		      const struct packet_fields *fields)
{
	const struct packet_layer *layer = packet_main_layer(fields);
	struct packet_fields kept;

	if (layer && !inner)
		layer = &fields->layers[0];
	else if (layer && may_hide_layers(layer))
		return false;
	else if (layer && carries_bare_frame(fields, layer))
		layer = NULL;
	keep_layer(fields, layer, inner, &kept);
	return expression_matches(expression, packet, &kept);
}

static bool negates_layers(const struct expression *expression, bool negated)
{
	enum expression_kind kind = expression->kind;

	for (size_t i = 0; i < expression->child_count; i++)
		if (negates_layers(expression->children[i], negated != (kind == EXPRESSION_NOT)))
			return true;
	return negated &&
	       (kind == EXPRESSION_NET || kind == EXPRESSION_PORT || kind == EXPRESSION_PROTOCOL);
}

static bool chooses_layers(const struct expression *expression)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (chooses_layers(expression->children[i]))
			return true;
	return expression_confines(expression);
}

bool expression_may_mean_inner(const struct expression *expression)
{
	return negates_layers(expression, false) && !chooses_layers(expression);
}

bool expression_matches_inside(const struct expression *expression, const struct packet *packet,
			       const struct packet_fields *fields)
{
	const struct packet_layer *layer = packet_main_layer(fields);

	return layer && layer->offset != fields->layers[0].offset &&
	       confined_matches(expression, true, packet, fields);
}
