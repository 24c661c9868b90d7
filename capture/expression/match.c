/* Decides whether one decoded packet satisfies a tree. */
#include "capture/expression/parser.h"
#include "capture/expression/relation.h"

static bool in_net(const struct expression *leaf, const struct address *address)
{
	return (address->words[1] & leaf->net.mask.words[1]) == leaf->net.address.words[1] &&
	       (address->words[0] & leaf->net.mask.words[0]) == leaf->net.address.words[0];
}

static bool in_port_range(const struct expression *leaf, uint16_t port)
{
	return port >= leaf->port.low && port <= leaf->port.high;
}

static bool layer_matches(const struct expression *leaf, const struct packet_layer *layer)
{
	bool source = leaf->direction & DIRECTION_SOURCE;
	bool destination =
		leaf->direction & DIRECTION_DESTINATION && !(layer->flags & LAYER_NO_DESTINATION);

	if (leaf->family != FAMILY_ANY && leaf->family != layer->family)
		return false;
	switch (leaf->kind) {
	case EXPRESSION_NET:
		return (source && in_net(leaf, &layer->source)) ||
		       (destination && in_net(leaf, &layer->destination));
	case EXPRESSION_PORT:
		return layer->flags & LAYER_HAS_PORTS &&
		       (!leaf->port.protocol || leaf->port.protocol == layer->protocol) &&
		       ((source && in_port_range(leaf, layer->source_port)) ||
			(destination && in_port_range(leaf, layer->destination_port)));
	case EXPRESSION_PROTOCOL:
		return layer->family != FAMILY_ARP &&
		       (layer->protocol == leaf->protocol ||
			layer->extensions & layer_extension_of(leaf->protocol));
	case EXPRESSION_FRAGMENT:
		return layer->flags & LAYER_FRAGMENT;
	case EXPRESSION_MULTICAST:
		/* From 224 up, as in tcpdump, which takes in the broadcast address. */
		return layer->family == FAMILY_IPV4 ? layer->destination.bytes[12] >= 224
						    : layer->destination.bytes[0] == 0xff;
	default:
		return false;
	}
}

static bool any_layer_matches(const struct expression *leaf, const struct packet_fields *fields)
{
	for (unsigned i = 0; i < fields->layer_count; i++)
		if (layer_matches(leaf, &fields->layers[i]))
			return true;
	return false;
}

static bool ethernet_matches(const struct expression *leaf, const uint8_t *header)
{
	if (leaf->kind == EXPRESSION_MULTICAST)
		return header[0] & 1;
	if (leaf->kind == EXPRESSION_ETHER_TYPE)
		return (header[12] << 8 | header[13]) == leaf->ether_type;
	return (leaf->direction & DIRECTION_DESTINATION && !memcmp(header, leaf->ether_host, 6)) ||
	       (leaf->direction & DIRECTION_SOURCE && !memcmp(header + 6, leaf->ether_host, 6));
}

static bool any_ethernet_matches(const struct expression *leaf, const struct packet *packet,
				 const struct packet_fields *fields)
{
	for (unsigned i = 0; i < fields->ethernet_count; i++)
		if (ethernet_matches(leaf, packet->data + fields->ethernet_offsets[i]))
			return true;
	return false;
}

static bool feature_matches(const struct expression *leaf, const struct packet_fields *fields)
{
	if (!leaf->feature.has_value)
		return fields->features & leaf->feature.feature;
	for (unsigned i = 0; i < fields->tag_count; i++)
		if (fields->tags[i].feature == leaf->feature.feature &&
		    fields->tags[i].value == leaf->feature.value)
			return true;
	return false;
}

static bool in_range(const struct expression *leaf, int64_t value)
{
	return value >= leaf->range.low && value <= leaf->range.high;
}

static bool any_child_gives(bool outcome, const struct expression *parent,
			    const struct packet *packet, const struct packet_fields *fields)
{
	for (size_t i = 0; i < parent->child_count; i++)
		if (expression_matches(parent->children[i], packet, fields) == outcome)
			return true;
	return false;
}

bool expression_matches(const struct expression *expression, const struct packet *packet,
			const struct packet_fields *fields)
{
	switch (expression->kind) {
	case EXPRESSION_ALL:
		return true;
	case EXPRESSION_AND:
		return !any_child_gives(false, expression, packet, fields);
	case EXPRESSION_OR:
		return any_child_gives(true, expression, packet, fields);
	case EXPRESSION_NOT:
		return !expression_matches(expression->children[0], packet, fields);
	case EXPRESSION_INNER:
	case EXPRESSION_OUTER:
		return confined_matches(expression->children[0],
					expression->kind == EXPRESSION_INNER, packet, fields);
	case EXPRESSION_NET:
	case EXPRESSION_PORT:
	case EXPRESSION_PROTOCOL:
	case EXPRESSION_FRAGMENT:
		return any_layer_matches(expression, fields);
	case EXPRESSION_MULTICAST:
		return expression->family == FAMILY_ANY
			       ? any_ethernet_matches(expression, packet, fields)
			       : any_layer_matches(expression, fields);
	case EXPRESSION_FEATURE:
		return feature_matches(expression, fields);
	case EXPRESSION_LENGTH:
		return in_range(expression, packet->wire_length);
	case EXPRESSION_TIME:
		return in_range(expression, packet->time);
	case EXPRESSION_ETHER_HOST:
		return any_ethernet_matches(expression, packet, fields);
	case EXPRESSION_ETHER_TYPE:
		return (fields->ether_type && fields->ether_type == expression->ether_type) ||
		       any_ethernet_matches(expression, packet, fields);
	case EXPRESSION_NAME:
	case EXPRESSION_COMMUNITY_ID:
	case EXPRESSION_LISTED:
		return flow_test_matches(expression, packet, fields);
	case EXPRESSION_RELATION:
		return relation_matches(expression->relation, packet, fields);
	case EXPRESSION_BPF:
		return bpf_matches(expression->bpf, packet);
	}
	return false;
}
