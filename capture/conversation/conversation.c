#include "capture/conversation/conversation.h"

#include <arpa/inet.h>
#include <nettle/base64.h>

#include "capture/conversation/defragmenter.h"
#include "capture/conversation/reassembler.h"
#include "common/macros.h"
#include "common/units.h"

#define MAX_REPORT_ITEMS 1000

struct reading {
	const char *monitor; /* NULL outside a cluster */
	struct flow_identity flow;
	char expression[2 * ADDRESS_TEXT_SIZE + 64];
};

static bool parse_address(const char *text, struct address *address)
{
	uint8_t ipv4[4];

	if (inet_pton(AF_INET, text, ipv4) != 1)
		return inet_pton(AF_INET6, text, address->bytes) == 1;
	address_set_ipv4(address, ipv4);
	return true;
}

/* Asks by hosts and ports, which every release has indexed. The reassembler is exact. */
static bool understand_flow(struct reading *reading, const json_t *row)
{
	const char *id, *start, *end, *source, *destination;
	struct flow_identity *flow = &reading->flow;
	json_t *source_port, *destination_port;
	uint64_t first, last;

	if (json_unpack((json_t *)row, "{ss ss ss ss ss so so s?s}", "community_id", &id, "start",
			&start, "end", &end, "source", &source, "destination", &destination,
			"source_port", &source_port, "destination_port", &destination_port,
			"monitor", &reading->monitor) ||
	    !community_id_parse(id, strlen(id), &flow->id) ||
	    !parse_address(source, &flow->source) ||
	    !parse_address(destination, &(struct address){ 0 }) ||
	    units_parse_time(start, 0, &first, NULL) || units_parse_time(end, 0, &last, NULL))
		return false;
	flow->first = MIN(first, PACKET_MAX_TIME);
	flow->last = MIN(last, PACKET_MAX_TIME);
	flow->source_port = json_integer_value(source_port);

	char ports[40] = "";

	if (json_is_integer(source_port))
		snprintf(ports, sizeof(ports), " and port %u and port %u", flow->source_port,
			 (uint16_t)json_integer_value(destination_port));
	snprintf(reading->expression, sizeof(reading->expression), "host %s and host %s%s", source,
		 destination, ports);
	return true;
}

static int reassemble(const struct reading *reading, struct archive_cursor *cursor,
		      const struct piece_reader *reader, struct error *error)
{
	struct reassembler *reassembler =
		reassembler_create(&reading->flow, reader, REASSEMBLER_WINDOW);
	int result = reassembler ? 0 : -ENOMEM;
	struct packet_origin origin;
	struct packet packet;

	while (!result && (result = archive_cursor_next(cursor, &packet, &origin, error)) > 0) {
		bool elsewhere = reading->monitor && origin.monitor &&
				 strcmp(origin.monitor, reading->monitor) != 0;

		result = elsewhere ? 0 : reassembler_add(reassembler, &packet);
	}
	if (!result)
		result = reassembler_finish(reassembler);
	reassembler_destroy(reassembler);
	return result == -ENOMEM ? error_set(error, result, "out of memory") : result;
}

int conversation_read(struct archive *archive, const struct archive_query *listed,
		      const json_t *flow, const struct piece_reader *reader, json_t **report,
		      struct error *error)
{
	struct archive_query query = *listed;
	struct reading reading = { 0 };
	struct archive_cursor *cursor;
	int result;

	if (!understand_flow(&reading, flow))
		return error_set(error, -EPROTO, "the archive listed a flow that makes no sense");
	query.expression = reading.expression;
	query.bpf = query.list = NULL;
	/* Fragments may lie outside the flow's time, and so may the gap or cutoff that ended it. */
	query.from = MAX(reading.flow.first - DEFRAGMENTER_WAIT_NS, 0);
	query.to = MIN(reading.flow.last, INT64_MAX - DEFRAGMENTER_WAIT_NS) + DEFRAGMENTER_WAIT_NS;
	result = archive_search(archive, &query, &cursor, error);
	if (result)
		return result;
	result = reassemble(&reading, cursor, reader, error);
	if (result >= 0)
		*report = archive_cursor_report(cursor);
	archive_cursor_close(cursor);
	return result;
}

json_t *json_of_bytes(const uint8_t *bytes, size_t length)
{
	size_t size = BASE64_ENCODE_RAW_LENGTH(length);
	char *text = malloc(size + 1);
	json_t *json;

	if (!text)
		return NULL;
	base64_encode_raw(text, length, bytes);
	json = json_stringn_nocheck(text, size);
	free(text);
	return json;
}

json_t *json_of_piece(const struct piece *piece)
{
	json_t *json = json_pack("{ss so sI sI}", "from", piece->sender ? "destination" : "source",
				 "time", json_of_time(piece->time), "offset",
				 (json_int_t)piece->offset, "length", (json_int_t)piece->length);

	if (!piece->bytes ||
	    !json_object_set_new(json, "data", json_of_bytes(piece->bytes, piece->length)))
		return json;
	json_decref(json);
	return NULL;
}

static void absorb_list(json_t *list, const json_t *other)
{
	json_t *item;
	size_t i;

	json_array_foreach(other, i, item) {
		size_t at = 0;

		while (at < json_array_size(list) && !json_equal(json_array_get(list, at), item))
			at++;
		if (at == json_array_size(list) && at < MAX_REPORT_ITEMS)
			json_array_append(list, item);
	}
}

void report_absorb(json_t *report, const json_t *other)
{
	absorb_list(json_object_get(report, "gaps"), json_object_get(other, "gaps"));
	absorb_list(json_object_get(report, "warnings"), json_object_get(other, "warnings"));
	if (!json_is_true(json_object_get(other, "complete")))
		json_object_set_new(report, "complete", json_false());
}
