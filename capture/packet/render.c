#include "capture/packet/render.h"

#include <inttypes.h>
#include <time.h>

#include "capture/packet/decode.h"
#include "capture/packet/file_format.h"

void packet_render_time(FILE *file, int64_t time)
{
	time_t seconds = time / NANOSECONDS;
	struct tm day;

	gmtime_r(&seconds, &day);
	fprintf(file, "%04d-%02d-%02dT%02d:%02d:%02d.%09dZ", day.tm_year + 1900, day.tm_mon + 1,
		day.tm_mday, day.tm_hour, day.tm_min, day.tm_sec, (int)(time % NANOSECONDS));
}

/* Names may come from another machine, so none may steer a terminal or end a JSON string. */
static void put_name(FILE *file, const char *name)
{
	for (const unsigned char *byte = (const unsigned char *)name; *byte; byte++) {
		if (*byte < ' ' || *byte == 0x7f || *byte == '"' || *byte == '\\')
			fprintf(file, "\\u%04x", *byte);
		else
			putc(*byte, file);
	}
}

static void put_protocol(FILE *file, const struct packet_layer *layer, uint16_t features)
{
	const char *name = ip_protocol_name(layer->protocol);

	if (layer->family == FAMILY_ARP)
		fputs(features & FEATURE_RARP ? "rarp" : "arp", file);
	else if (name)
		fputs(name, file);
	else
		fprintf(file, "proto %u", layer->protocol);
}

/* tcpdump's letters, in which "." is ACK. */
static void put_tcp_flags(FILE *file, uint8_t flags)
{
	for (unsigned bit = 0; bit < 8; bit++)
		if (flags & 1U << bit)
			putc("FSRP.UEW"[bit], file);
}

static void put_endpoint(FILE *file, const struct address *address, bool has_port, uint16_t port)
{
	char text[ADDRESS_TEXT_SIZE];

	address_format(address, text);
	if (!has_port)
		fputs(text, file);
	else if (address_is_ipv4(address))
		fprintf(file, "%s:%u", text, port);
	else
		fprintf(file, "[%s]:%u", text, port);
}

static void put_layer_text(FILE *file, const struct packet_layer *layer, uint16_t features)
{
	bool has_ports = layer->flags & LAYER_HAS_PORTS;

	put_protocol(file, layer, features);
	putc(' ', file);
	put_endpoint(file, &layer->source, has_ports, layer->source_port);
	fputs(" > ", file);
	if (layer->flags & LAYER_NO_DESTINATION)
		putc('?', file);
	else
		put_endpoint(file, &layer->destination, has_ports, layer->destination_port);
	if (layer->flags & LAYER_HAS_TCP_FLAGS) {
		fputs(" [", file);
		put_tcp_flags(file, layer->tcp_flags);
		putc(']', file);
	}
	if (layer->flags & LAYER_HAS_ICMP_TYPE)
		fprintf(file, " type %u code %u", layer->icmp_type, layer->icmp_code);
	if (layer->flags & LAYER_FRAGMENT)
		fputs(" fragment", file);
}

static void put_origin_text(FILE *file, const struct packet_origin *origin)
{
	if (origin->monitor) {
		put_name(file, origin->monitor);
		putc(origin->stream ? '/' : ' ', file);
	}
	if (origin->stream) {
		put_name(file, origin->stream);
		putc(' ', file);
	}
}

void packet_render_text(FILE *file, const struct packet *packet, const struct packet_origin *origin)
{
	struct packet_fields fields;

	packet_decode(packet, &fields);

	const struct packet_layer *main_layer = packet_main_layer(&fields);

	packet_render_time(file, packet->time);
	putc(' ', file);
	if (origin)
		put_origin_text(file, origin);
	if (main_layer)
		put_layer_text(file, main_layer, fields.features);
	else if (fields.ether_type)
		fprintf(file, "ether proto 0x%04x", fields.ether_type);
	else
		fprintf(file, "link type %u", packet->link_type);
	fprintf(file, ", length %" PRIu32, packet->wire_length);
	for (unsigned i = 0; i < fields.tag_count; i++)
		fprintf(file, ", %s %" PRIu32, packet_feature_name(fields.tags[i].feature),
			fields.tags[i].value);
	for (const struct packet_layer *layer = fields.layers;
	     layer < fields.layers + fields.layer_count; layer++) {
		if (layer == main_layer)
			continue;
		fputs(layer->flags & LAYER_QUOTED ? ", quoting " : ", inside ", file);
		put_layer_text(file, layer, fields.features);
	}
}

static void put_layer_members(FILE *file, const struct packet_layer *layer, uint16_t features)
{
	char text[ADDRESS_TEXT_SIZE];

	fputs("\"protocol\":\"", file);
	put_protocol(file, layer, features);
	fprintf(file, "\",\"source\":\"%s\"", address_format(&layer->source, text));
	if (!(layer->flags & LAYER_NO_DESTINATION))
		fprintf(file, ",\"destination\":\"%s\"", address_format(&layer->destination, text));
	if (layer->flags & LAYER_HAS_PORTS)
		fprintf(file, ",\"source_port\":%u,\"destination_port\":%u", layer->source_port,
			layer->destination_port);
	if (layer->flags & LAYER_HAS_TCP_FLAGS) {
		fputs(",\"tcp_flags\":\"", file);
		put_tcp_flags(file, layer->tcp_flags);
		putc('"', file);
	}
	if (layer->flags & LAYER_HAS_ICMP_TYPE)
		fprintf(file, ",\"icmp_type\":%u,\"icmp_code\":%u", layer->icmp_type,
			layer->icmp_code);
	if (layer->flags & LAYER_FRAGMENT)
		fputs(",\"fragment\":true", file);
}

/* A member that lists the layers from first up to end, if there are any. */
static void put_layer_list(FILE *file, const char *name, const struct packet_layer *first,
			   const struct packet_layer *end, uint16_t features)
{
	if (first == end)
		return;
	fprintf(file, ",\"%s\":[", name);
	for (const struct packet_layer *layer = first; layer < end; layer++) {
		fputs(layer == first ? "{" : ",{", file);
		put_layer_members(file, layer, features);
		putc('}', file);
	}
	putc(']', file);
}

static void put_name_member(FILE *file, const char *member, const char *name)
{
	if (!name)
		return;
	fprintf(file, ",\"%s\":\"", member);
	put_name(file, name);
	putc('"', file);
}

void packet_render_json(FILE *file, const struct packet *packet, const struct packet_origin *origin)
{
	struct packet_fields fields;

	packet_decode(packet, &fields);

	const struct packet_layer *main_layer = packet_main_layer(&fields);

	fputs("{\"time\":\"", file);
	packet_render_time(file, packet->time);
	putc('"', file);
	if (origin) {
		put_name_member(file, "monitor", origin->monitor);
		put_name_member(file, "stream", origin->stream);
	}
	fprintf(file, ",\"length\":%" PRIu32 ",\"captured_length\":%" PRIu32 ",\"link_type\":%u",
		packet->wire_length, packet->captured_length, packet->link_type);
	if (fields.ether_type)
		fprintf(file, ",\"ether_type\":%u", fields.ether_type);
	if (main_layer) {
		putc(',', file);
		put_layer_members(file, main_layer, fields.features);
		put_layer_list(file, "outer", fields.layers, main_layer, fields.features);
		put_layer_list(file, "quoted", main_layer + 1, fields.layers + fields.layer_count,
			       fields.features);
	}
	for (unsigned i = 0; i < fields.tag_count; i++)
		fprintf(file, "%s{\"type\":\"%s\",\"id\":%" PRIu32 "}", i ? "," : ",\"tags\":[",
			packet_feature_name(fields.tags[i].feature), fields.tags[i].value);
	fputs(fields.tag_count ? "]}" : "}", file);
}
