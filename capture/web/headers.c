/* The route that answers with one packet: its bytes, and the fields of its headers. */
#include <netinet/in.h>

#include "capture/conversation/conversation.h"
#include "capture/packet/decode.h"
#include "capture/web/server.h"
#include "common/macros.h"
#include "common/units.h"

enum field_form {
	DECIMAL,
	HEXADECIMAL,
	WORDS_OF_4, /* shown in bytes, as is the next */
	WORDS_OF_8,
	MAC_ADDRESS,
	IP_ADDRESS,
	TCP_FLAGS,
};

/* A list of them ends with a NULL name. */
struct field {
	const char *name;
	uint16_t first_bit, bits;
	enum field_form form;
};

static const struct field ethernet[] = {
	{ "destination", 0, 48, MAC_ADDRESS },
	{ "source", 48, 48, MAC_ADDRESS },
	{ "type", 96, 16, HEXADECIMAL },
	{ 0 },
};
static const struct field arp[] = {
	{ "hardware type", 0, 16, DECIMAL },
	{ "operation", 48, 16, DECIMAL },
	{ 0 },
};
static const struct field ipv4[] = {
	{ "source", 96, 32, IP_ADDRESS },
	{ "destination", 128, 32, IP_ADDRESS },
	{ "header length", 4, 4, WORDS_OF_4 },
	{ "DSCP", 8, 6, DECIMAL },
	{ "ECN", 14, 2, DECIMAL },
	{ "total length", 16, 16, DECIMAL },
	{ "identification", 32, 16, HEXADECIMAL },
	{ "don't fragment", 49, 1, DECIMAL },
	{ "more fragments", 50, 1, DECIMAL },
	{ "fragment offset", 51, 13, WORDS_OF_8 },
	{ "time to live", 64, 8, DECIMAL },
	{ "protocol", 72, 8, DECIMAL },
	{ "checksum", 80, 16, HEXADECIMAL },
	{ 0 },
};
static const struct field ipv6[] = {
	{ "source", 64, 128, IP_ADDRESS },
	{ "destination", 192, 128, IP_ADDRESS },
	{ "DSCP", 4, 6, DECIMAL },
	{ "ECN", 10, 2, DECIMAL },
	{ "flow label", 12, 20, HEXADECIMAL },
	{ "payload length", 32, 16, DECIMAL },
	{ "next header", 48, 8, DECIMAL },
	{ "hop limit", 56, 8, DECIMAL },
	{ 0 },
};
static const struct field tcp[] = {
	{ "source port", 0, 16, DECIMAL },	{ "destination port", 16, 16, DECIMAL },
	{ "sequence number", 32, 32, DECIMAL }, { "acknowledgment number", 64, 32, DECIMAL },
	{ "header length", 96, 4, WORDS_OF_4 }, { "flags", 104, 8, TCP_FLAGS },
	{ "window", 112, 16, DECIMAL },		{ "checksum", 128, 16, HEXADECIMAL },
	{ "urgent pointer", 144, 16, DECIMAL }, { 0 },
};
static const struct field udp[] = {
	{ "source port", 0, 16, DECIMAL },
	{ "destination port", 16, 16, DECIMAL },
	{ "length", 32, 16, DECIMAL },
	{ "checksum", 48, 16, HEXADECIMAL },
	{ 0 },
};
static const struct field icmp[] = {
	{ "type", 0, 8, DECIMAL },
	{ "code", 8, 8, DECIMAL },
	{ "checksum", 16, 16, HEXADECIMAL },
	{ "rest of header", 32, 32, HEXADECIMAL },
	{ 0 },
};
static const struct field ports[] = {
	{ "source port", 0, 16, DECIMAL },
	{ "destination port", 16, 16, DECIMAL },
	{ 0 },
};

static json_t *describe_address(const uint8_t *bytes, bool is_ipv4)
{
	char text[ADDRESS_TEXT_SIZE];
	struct address address;

	if (is_ipv4)
		address_set_ipv4(&address, bytes);
	else
		memcpy(address.bytes, bytes, sizeof(address.bytes));
	return json_string(address_format(&address, text));
}

static json_t *describe_tcp_flags(uint8_t flags)
{
	static const char names[][5] = { " FIN", " SYN", " RST", " PSH",
					 " ACK", " URG", " ECE", " CWR" };
	char text[sizeof(names)] = "", *end = text;

	for (size_t bit = 0; bit < ARRAY_LENGTH(names); bit++)
		if (flags >> bit & 1)
			end = stpcpy(end, names[bit]);
	return json_string(flags ? text + 1 : "none");
}

static json_t *describe_value(const uint8_t *header, const struct field *field)
{
	const uint8_t *bytes = header + field->first_bit / 8;
	unsigned int value = 0;

	if (field->form == MAC_ADDRESS)
		return json_sprintf("%02x:%02x:%02x:%02x:%02x:%02x", bytes[0], bytes[1], bytes[2],
				    bytes[3], bytes[4], bytes[5]);
	if (field->form == IP_ADDRESS)
		return describe_address(bytes, field->bits == 32);
	for (int bit = field->first_bit; bit < field->first_bit + field->bits; bit++)
		value = value << 1 | (header[bit / 8] >> (7 - bit % 8) & 1);
	if (field->form == TCP_FLAGS)
		return describe_tcp_flags(value);
	if (field->form == HEXADECIMAL)
		return json_sprintf("0x%0*x", field->bits / 4, value);
	return json_integer((json_int_t)value * (field->form == WORDS_OF_4 ? 4 : 1) *
			    (field->form == WORDS_OF_8 ? 8 : 1));
}

/* With those of its fields that were captured. */
static void add_header(json_t *headers, const struct packet *packet, const char *name,
		       uint32_t offset, const struct field *field)
{
	json_t *fields = json_object();

	for (; field->name; field++)
		if (offset + (field->first_bit + field->bits + 7) / 8 <= packet->captured_length)
			json_object_set_new(fields, field->name,
					    describe_value(packet->data + offset, field));
	json_array_append_new(headers, json_pack("{ss sI so}", "name", name, "offset",
						 (json_int_t)offset, "fields", fields));
}

static const struct field *transport_fields(const struct packet_layer *layer)
{
	if (layer->protocol == IPPROTO_TCP)
		return tcp;
	if (layer->protocol == IPPROTO_UDP)
		return udp;
	if (layer->flags & LAYER_HAS_ICMP_TYPE)
		return icmp;
	return layer->flags & LAYER_HAS_PORTS ? ports : NULL;
}

static void add_layer(json_t *headers, const struct packet *packet,
		      const struct packet_layer *layer)
{
	const char *transport = ip_protocol_name(layer->protocol);

	if (layer->family == FAMILY_ARP)
		add_header(headers, packet, "arp", layer->offset, arp);
	else if (layer->family == FAMILY_IPV4)
		add_header(headers, packet, "ip", layer->offset, ipv4);
	else
		add_header(headers, packet, "ip6", layer->offset, ipv6);
	if (layer->transport_offset && transport && transport_fields(layer))
		add_header(headers, packet, transport, layer->transport_offset,
			   transport_fields(layer));
}

static json_t *describe_packet(const struct packet *packet)
{
	json_t *headers = json_array();
	struct packet_fields fields;
	unsigned int link = 0;

	packet_decode(packet, &fields);
	for (unsigned int i = 0; i <= fields.layer_count; i++) {
		uint32_t offset = i < fields.layer_count ? fields.layers[i].offset : UINT32_MAX;

		for (; link < fields.ethernet_count && fields.ethernet_offsets[link] < offset;
		     link++)
			add_header(headers, packet, "ether", fields.ethernet_offsets[link],
				   ethernet);
		/* A source route gives one header two layers. */
		if (i < fields.layer_count && (!i || offset != fields.layers[i - 1].offset))
			add_layer(headers, packet, &fields.layers[i]);
	}
	return json_pack("{so sI so so}", "time", json_of_time(packet->time), "length",
			 (json_int_t)packet->wire_length, "headers", headers, "data",
			 json_of_bytes(packet->data, packet->captured_length));
}

int serve_headers(struct web_request *request)
{
	struct archive_cursor *cursor = NULL;
	struct packet_origin origin;
	struct archive_query query;
	struct archive *archive;
	struct packet packet;
	uint64_t number = 1;
	json_t *answer = NULL;
	int found;
	int status = request_number(request, "number", INT64_MAX, &number);

	if (!status)
		status = request_query(request, request_parameter(request, "q"), &query, &archive);
	if (!status)
		status = archive_search(archive, &query, &cursor, &request->error);
	if (status)
		return status;
	do
		found = archive_cursor_next(cursor, &packet, &origin, &request->error);
	while (found > 0 && --number);
	if (found >= 0) {
		json_t *described = found ? describe_packet(&packet) : json_null();

		answer = json_pack("{so so}", "packet", described, "report",
				   archive_cursor_report(cursor));
	}
	archive_cursor_close(cursor);
	request_release_slot(request);
	return found < 0 ? found : web_reply_json(request, MHD_HTTP_OK, answer);
}
