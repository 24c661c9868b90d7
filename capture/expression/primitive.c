/* The tests that start with a keyword: qualified values, protocols, tags, lengths and times. */
#include <ctype.h>
#include <net/ethernet.h>
#include <netinet/in.h>

#include "capture/expression/parser.h"
#include "common/units.h"

static const struct {
	enum packet_feature feature;
	uint32_t maximum; /* of its identifier; 0 if it has none */
} features[] = {
	{ FEATURE_VLAN, 0xfff },	{ FEATURE_MPLS, 0xfffff },
	{ FEATURE_PPPOE_DISCOVERY, 0 }, { FEATURE_PPPOE_SESSION, 0xffff },
	{ FEATURE_ERSPAN, 0x3ff },	{ FEATURE_VXLAN, 0xffffff },
	{ FEATURE_GENEVE, 0xffffff },	{ FEATURE_GTP, UINT32_MAX },
};

static const struct {
	enum packet_feature feature;
	enum layer_family family;
	uint16_t ether_type;
} networks[] = {
	{ FEATURE_IPV4, FAMILY_IPV4, ETHERTYPE_IP },
	{ FEATURE_IPV6, FAMILY_IPV6, ETHERTYPE_IPV6 },
	{ FEATURE_ARP, FAMILY_ARP, ETHERTYPE_ARP },
	{ FEATURE_RARP, FAMILY_ARP, ETHERTYPE_REVARP },
};

static struct expression *feature_leaf(struct expression_parser *parser,
				       enum packet_feature feature, uint32_t maximum)
{
	struct expression leaf = { .kind = EXPRESSION_FEATURE, .feature.feature = feature };

	leaf.feature.has_value = maximum && isdigit((unsigned char)*parser->next);
	if (leaf.feature.has_value &&
	    !parser_take_number(parser, "an identifier", maximum, &leaf.feature.value))
		return NULL;
	return parser_leaf(parser, leaf);
}

static struct expression *range_leaf(struct expression_parser *parser, enum expression_kind kind,
				     int64_t low, int64_t high)
{
	return parser_leaf(parser, (struct expression){ .kind = kind, .range = { low, high } });
}

static struct expression *parse_length(struct expression_parser *parser, bool at_most)
{
	uint32_t length;

	if (!parser_take_number(parser, "a length", UINT32_MAX, &length))
		return NULL;
	return range_leaf(parser, EXPRESSION_LENGTH, at_most ? 0 : length,
			  at_most ? length : UINT32_MAX);
}

/* A time may hold spaces, and a zone in parentheses, so it runs to the next operator. */
static struct word take_time(struct expression_parser *parser)
{
	const char *start = parser->next;
	const char *closing = *start && strchr("\"'`", *start) ? strchr(start + 1, *start) : NULL;

	if (closing)
		parser_advance(parser, closing + 1 - start);
	while (!closing && *parser->next && !strchr(")&|\"'`", *parser->next)) {
		struct word word = parser_peek(parser);

		if (word_is(word, "and") || word_is(word, "or"))
			break;
		if (*word.start == '(' && strchr(word.start, ')'))
			word.length = strcspn(word.start, ")") + 1;
		parser_advance(parser, word.length ? word.length : 1);
	}
	return (struct word){ start, parser->next == start ? 0 : parser->consumed - start };
}

bool parser_take_time(struct expression_parser *parser, int64_t *time)
{
	static const char examples[] = "a time such as 2026-12-20T14:00:00Z or 15m ago";
	struct word place = take_time(parser);
	struct error error;
	char text[100];
	uint64_t parsed;

	if (!place.length)
		return parser_expected(parser, examples);
	if (!word_copy(place, text, sizeof(text)))
		return parser_fail(parser, place, "expected %s", examples);
	if (units_read_time(text, parser->reading, &parsed, &error)) {
		/* A fault's message is ASCII, and its place shows the text. */
		const char *cause = error.message + place.length + strlen("'' ");

		return parser_fail(parser, place, "expected %s; this %.*s", examples,
				   (int)(strstr(cause, "; write it") - cause), cause);
	}
	*time = MIN(parsed, PACKET_MAX_TIME);
	return true;
}

static struct expression *parse_time_bound(struct expression_parser *parser, bool before)
{
	int64_t time = 0;

	if (!parser_take_time(parser, &time))
		return NULL;
	return range_leaf(parser, EXPRESSION_TIME, before ? 0 : time,
			  before ? time - 1 : PACKET_MAX_TIME);
}

static bool accept_side(struct expression_parser *parser, enum expression_direction *side)
{
	if (parser_accept(parser, "src"))
		*side = DIRECTION_SOURCE;
	else if (parser_accept(parser, "dst"))
		*side = DIRECTION_DESTINATION;
	else
		return false;
	return true;
}

/* src, dst, "src or dst" or "src and dst". */
static bool accept_direction(struct expression_parser *parser, struct qualifiers *qualifiers)
{
	enum expression_direction other;

	qualifiers->direction = DIRECTION_EITHER;
	if (!accept_side(parser, &qualifiers->direction))
		return false;

	struct expression_parser ahead = *parser;
	bool both = parser_accept(&ahead, "and");

	if ((both || parser_accept(&ahead, "or")) && accept_side(&ahead, &other) &&
	    other != qualifiers->direction) {
		*parser = ahead;
		qualifiers->direction = DIRECTION_EITHER;
		qualifiers->both_directions = both;
	}
	return true;
}

/* Reads a direction and host, net, port or portrange. False if neither is there. */
static bool accept_qualifiers(struct expression_parser *parser, struct qualifiers *qualifiers)
{
	bool directed = accept_direction(parser, qualifiers);

	if (parser_accept(parser, "net"))
		qualifiers->value = VALUE_NET;
	else if (parser_accept(parser, "port") || parser_accept(parser, "portrange"))
		qualifiers->value = VALUE_PORT;
	else if (parser_accept(parser, "host") || directed)
		qualifiers->value = VALUE_HOST;
	return qualifiers->value != VALUE_NONE;
}

/* One value, or several as in "port (80 or 443)" and "host not 10.0.0.1". */
static struct expression *parse_qualified(struct expression_parser *parser,
					  struct qualifiers qualifiers)
{
	parser->qualifiers = qualifiers;
	if (*parser->next == '(' || *parser->next == '!' || parser_at_quote(parser) ||
	    word_is(parser_peek(parser), "not"))
		return parse_operand(parser);
	return parse_value(parser);
}

static bool accept_proto(struct expression_parser *parser, struct qualifiers *qualifiers)
{
	if (!parser_accept(parser, "proto") && !parser_accept(parser, "protochain"))
		return false;
	qualifiers->value = VALUE_PROTOCOL;
	return true;
}

static struct expression *parse_ether_type(struct expression_parser *parser)
{
	uint32_t type;

	parser_accept_symbol(parser, "\\");
	for (size_t i = 0; i < ARRAY_LENGTH(networks); i++)
		if (parser_accept(parser, packet_feature_name(networks[i].feature)))
			return feature_leaf(parser, networks[i].feature, 0);
	if (!parser_take_number(parser, "an Ethernet type", UINT16_MAX, &type))
		return NULL;
	for (size_t i = 0; i < ARRAY_LENGTH(networks); i++)
		if (type == networks[i].ether_type)
			return feature_leaf(parser, networks[i].feature, 0);
	return parser_leaf(
		parser, (struct expression){ .kind = EXPRESSION_ETHER_TYPE, .ether_type = type });
}

static struct expression *parse_link_destination(struct expression_parser *parser)
{
	struct expression leaf = { .kind = EXPRESSION_MULTICAST };

	if (word_is(parser_take(parser), "broadcast")) {
		leaf.kind = EXPRESSION_ETHER_HOST;
		leaf.direction = DIRECTION_DESTINATION;
		memset(leaf.ether_host, 0xff, sizeof(leaf.ether_host));
	}
	return parser_leaf(parser, leaf);
}

static bool at_link_destination(const struct expression_parser *parser)
{
	return word_is(parser_peek(parser), "broadcast") ||
	       word_is(parser_peek(parser), "multicast");
}

static struct expression *parse_ether(struct expression_parser *parser)
{
	struct qualifiers qualifiers = { .value = VALUE_ETHER };

	if (parser_accept(parser, "proto"))
		return parse_ether_type(parser);
	if (at_link_destination(parser))
		return parse_link_destination(parser);

	bool directed = accept_direction(parser, &qualifiers);

	if (parser_accept(parser, "host") || directed)
		return parse_qualified(parser, qualifiers);
	return parser_expected(parser, "host, src, dst, proto, broadcast or multicast");
}

static struct expression *parse_network(struct expression_parser *parser,
					enum packet_feature feature, enum layer_family family)
{
	struct qualifiers qualifiers = { .family = family };

	if (family != FAMILY_ARP && parser_accept(parser, "multicast"))
		return parser_leaf(parser, (struct expression){ .kind = EXPRESSION_MULTICAST,
								.family = family });
	if (accept_proto(parser, &qualifiers) || accept_qualifiers(parser, &qualifiers))
		return parse_qualified(parser, qualifiers);
	return feature_leaf(parser, feature, 0);
}

static bool has_ports(uint8_t protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP ||
	       protocol == IPPROTO_DCCP || protocol == IPPROTO_UDPLITE;
}

static struct expression *parse_transport(struct expression_parser *parser, uint8_t protocol)
{
	struct qualifiers qualifiers = { .protocol = protocol };
	const char *name = ip_protocol_name(protocol);
	struct word place = parser_peek(parser);

	if (!accept_qualifiers(parser, &qualifiers))
		return parser_leaf(parser, (struct expression){ .kind = EXPRESSION_PROTOCOL,
								.protocol = protocol });
	if (qualifiers.value != VALUE_PORT)
		return parser_fail(parser, place, "expected 'and' between %s and an address", name);
	if (!has_ports(protocol))
		return parser_fail(parser, place, "%s has no ports", name);
	return parse_qualified(parser, qualifiers);
}

/* A value with no keyword of its own takes those of the one before, or is an address. */
static struct expression *parse_bare_value(struct expression_parser *parser,
					   struct qualifiers earlier)
{
	struct word word = parser_peek(parser);
	bool like_address =
		*word.start == '[' || memchr(word.start, ':', word.length) ||
		(isdigit((unsigned char)*word.start) && memchr(word.start, '.', word.length));

	if ((!word.length && !like_address && earlier.value != VALUE_NAME) ||
	    word_is(word, "and") || word_is(word, "or"))
		return parser_expected(parser, "a test such as 'host 10.0.0.1' or 'port 53'");
	if (earlier.value == VALUE_NONE && parser_guess_mistake(parser))
		return parser_expected(parser, "a test");
	if (earlier.value == VALUE_NONE && !like_address && memchr(word.start, '.', word.length))
		return parser_fail(parser, word,
				   "unknown word; if it is a name, put 'name' before it");
	if (earlier.value == VALUE_NONE && !like_address)
		return parser_fail(
			parser, word,
			"unknown word; a test starts with host, net, port, src, dst, a protocol, vlan, len, name, community-id, before or after");
	/* Or a misspelt keyword after a name would be taken for another. */
	if (earlier.value == VALUE_NAME && word.length && !memchr(word.start, '.', word.length))
		return parser_fail(parser, word,
				   "unknown word; if it is a name, put 'name' before it");
	if (earlier.value == VALUE_NAME && like_address &&
	    strspn(word.start, "0123456789.:") >= word.length)
		earlier.value = VALUE_NONE;
	parser->qualifiers = earlier;
	if (earlier.value == VALUE_NONE)
		parser->qualifiers = (struct qualifiers){
			.value = word.start[word.length] == '/' ? VALUE_NET : VALUE_HOST,
			.direction = DIRECTION_EITHER,
		};
	return parse_value(parser);
}

struct expression *parse_primitive(struct expression_parser *parser)
{
	struct qualifiers earlier = parser->qualifiers;
	struct qualifiers qualifiers = { 0 };
	struct word word = parser_peek(parser);
	char name[16];

	parser->qualifiers.value = VALUE_NONE;
	if (accept_proto(parser, &qualifiers) || accept_qualifiers(parser, &qualifiers))
		return parse_qualified(parser, qualifiers);
	for (size_t i = 0; i < ARRAY_LENGTH(networks); i++)
		if (parser_accept(parser, packet_feature_name(networks[i].feature)))
			return parse_network(parser, networks[i].feature, networks[i].family);
	for (size_t i = 0; i < ARRAY_LENGTH(features); i++)
		if (parser_accept(parser, packet_feature_name(features[i].feature)))
			return feature_leaf(parser, features[i].feature, features[i].maximum);
	if (word_copy(word, name, sizeof(name)) && ip_protocol_number(name) >= 0) {
		parser_take(parser);
		return parse_transport(parser, ip_protocol_number(name));
	}
	if (parser_accept(parser, "less") || parser_accept(parser, "greater"))
		return parse_length(parser, word_is(word, "less"));
	if (parser_accept(parser, "before") || parser_accept(parser, "after"))
		return parse_time_bound(parser, word_is(word, "before"));
	if (parser_accept(parser, "fragment"))
		return parser_leaf(parser, (struct expression){ .kind = EXPRESSION_FRAGMENT });
	if (parser_accept(parser, "name"))
		return parse_qualified(parser, (struct qualifiers){ .value = VALUE_NAME });
	if (parser_accept(parser, "community-id") || parser_accept(parser, "community_id"))
		return parse_community_id(parser);
	if (parser_accept(parser, "listed"))
		return parser_leaf(parser, (struct expression){ .kind = EXPRESSION_LISTED });
	if (*parser->next == '{')
		return parse_event(parser);
	if (parser_accept(parser, "ether"))
		return parse_ether(parser);
	if (at_link_destination(parser))
		return parse_link_destination(parser);
	return parse_bare_value(parser, earlier);
}
