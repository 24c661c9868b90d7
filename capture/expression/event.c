/* A line of Suricata's EVE or of Zeek's JSON logs, which stands for the flow that it is about. */
#include <arpa/inet.h>
#include <jansson.h>

#include "capture/expression/parser.h"
#include "common/clock.h"
#include "common/units.h"

/* Zeek's members are flat, with dots or underscores in their names, or else nested. */
static const json_t *member(const json_t *event, const char *suricata, const char *zeek)
{
	const json_t *value = json_object_get(event, suricata);
	char flat[32];

	for (const char *joint = "._"; !value && *joint; joint++) {
		snprintf(flat, sizeof(flat), "id%c%s", *joint, zeek);
		value = json_object_get(event, flat);
	}
	return value ? value : json_object_get(json_object_get(event, "id"), zeek);
}

static bool read_address(const json_t *value, struct address *address)
{
	const char *text = json_string_value(value);
	uint8_t ipv4[4];

	if (!text || inet_pton(AF_INET, text, ipv4) != 1)
		return text && inet_pton(AF_INET6, text, address->bytes) == 1;
	address_set_ipv4(address, ipv4);
	return true;
}

static bool read_number(const json_t *value, json_int_t most, uint16_t *number)
{
	*number = json_integer_value(value);
	return json_is_integer(value) && json_integer_value(value) >= 0 &&
	       json_integer_value(value) <= most;
}

/* -1 if the line does not say. */
static int read_protocol(const json_t *event)
{
	const char *name = json_string_value(json_object_get(event, "proto"));
	uint16_t number;

	if (read_number(json_object_get(event, "ip_proto"), UINT8_MAX, &number) ||
	    read_number(json_object_get(event, "proto"), UINT8_MAX, &number))
		return number;
	if (!name)
		return -1;
	if (!strcasecmp(name, "IPv6-ICMP") || !strcasecmp(name, "ICMPv6"))
		return IPPROTO_ICMPV6;
	if (*name && strlen(name) <= 3 && !name[strspn(name, "0123456789")])
		return strtol(name, NULL, 10) <= UINT8_MAX ? (int)strtol(name, NULL, 10) : -1;
	return ip_protocol_number(name);
}

/* Zeek puts ICMP's type and code in the ports, and calls both versions "icmp". */
static bool read_transport(const json_t *event, struct packet_layer *layer)
{
	const json_t *source = member(event, "src_port", "orig_p");
	const json_t *destination = member(event, "dest_port", "resp_p");
	uint16_t type, code;

	switch (layer->protocol) {
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		layer->protocol = address_is_ipv4(&layer->source) ? IPPROTO_ICMP : IPPROTO_ICMPV6;
		if (!read_number(member(event, "icmp_type", "orig_p"), UINT8_MAX, &type) ||
		    !read_number(member(event, "icmp_code", "resp_p"), UINT8_MAX, &code))
			return false;
		layer->flags = LAYER_HAS_ICMP_TYPE;
		layer->icmp_type = type;
		layer->icmp_code = code;
		return true;
	case IPPROTO_TCP:
	case IPPROTO_UDP:
	case IPPROTO_SCTP:
		layer->flags = LAYER_HAS_PORTS;
		return read_number(source, UINT16_MAX, &layer->source_port) &&
		       read_number(destination, UINT16_MAX, &layer->destination_port);
	default:
		return true;
	}
}

static bool read_id(const json_t *event, int protocol, struct community_id *id)
{
	struct packet_layer layer = { .protocol = protocol };
	struct flow_tuple tuple;

	if (!read_address(member(event, "src_ip", "orig_h"), &layer.source) ||
	    !read_address(member(event, "dest_ip", "resp_h"), &layer.destination) ||
	    !read_transport(event, &layer))
		return false;
	flow_tuple_of(&layer, &tuple);
	*id = community_id_of(&tuple);
	return true;
}

/* A record of a whole flow is written long after it, so its start comes first. */
static const json_t *time_member(const json_t *event)
{
	const json_t *const choices[] = {
		json_object_get(json_object_get(event, "flow"), "start"),
		json_object_get(json_object_get(event, "netflow"), "start"),
		json_object_get(event, "timestamp"),
		json_object_get(event, "ts"),
	};
	/* An alert may come hours into its flow, whose start may have been overwritten. */
	size_t first = json_object_get(event, "alert") && choices[2] ? 2 : 0;

	for (size_t i = first; i < ARRAY_LENGTH(choices); i++)
		if (choices[i])
			return choices[i];
	return NULL;
}

static bool read_time(const json_t *value, struct time_reading *reading, int64_t *time)
{
	/* In seconds, this is in the year 5138. Logs also count ms, us and ns. */
	const double first_in_milliseconds = 1e11;
	double seconds = json_number_value(value);
	uint64_t parsed;

	if (json_is_string(value)) {
		if (units_read_time(json_string_value(value), reading, &parsed, NULL))
			return false;
		*time = MIN(parsed, PACKET_MAX_TIME);
		return true;
	}
	for (int unit = 0; unit < 3 && seconds >= first_in_milliseconds; unit++)
		seconds /= 1000;
	if (!json_is_number(value) || seconds < 0 || seconds >= 9e9)
		return false;
	*time = (int64_t)(seconds * 1e6 + 0.5) * 1000;
	return true;
}

static struct expression *expression_of(struct expression_parser *parser, struct word place,
					const json_t *event)
{
	const char *logged = json_string_value(json_object_get(event, "community_id"));
	const json_t *time = time_member(event);
	struct expression leaf = { .kind = EXPRESSION_COMMUNITY_ID, .community.has_time = time };
	struct community_id *id = &leaf.community.id;
	int protocol = read_protocol(event);

	if (time && !read_time(time, parser->reading, &leaf.community.time))
		return parser_fail(parser, place, "the time in this event is not understood");
	/* A logged ID may have been made with another seed, so the addresses come first. */
	if ((protocol >= 0 && read_id(event, protocol, id)) ||
	    (logged && community_id_parse(logged, strlen(logged), id)))
		return parser_leaf(parser, leaf);
	if (protocol >= 0 || !read_id(event, IPPROTO_TCP, id))
		return parser_fail(
			parser, place,
			"this event names no flow; it needs src_ip and dest_ip, or id.orig_h and id.resp_h, with their ports, or a community_id");

	/* Most of Zeek's logs leave the protocol out. */
	struct expression *tcp = parser_leaf(parser, leaf);

	read_id(event, IPPROTO_UDP, id);
	return parser_join(parser, EXPRESSION_OR, tcp, parser_leaf(parser, leaf));
}

static struct expression *parse_line(struct expression_parser *parser)
{
	struct word place = { parser->next, 1 };
	json_error_t fault;
	json_t *event = json_loads(parser->next, JSON_DISABLE_EOF_CHECK | JSON_ALLOW_NUL, &fault);

	if (!event) {
		place.start += MIN(strlen(place.start), (size_t)MAX(fault.position - 1, 0));
		return parser_fail(
			parser, place,
			"this is not a whole line of JSON; in a shell, put it in single quotes");
	}
	parser_advance(parser, fault.position);

	struct expression *expression = expression_of(parser, place, event);

	json_decref(event);
	return expression;
}

/* Lines that follow each other, as grep prints them, stand for any of their flows. */
struct expression *parse_event(struct expression_parser *parser)
{
	struct expression *any = parse_line(parser);

	while (any && *parser->next == '{')
		any = parser_join(parser, EXPRESSION_OR, any, parse_line(parser));
	return any;
}
