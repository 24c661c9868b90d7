/* One page of the flows that have a matching packet. */
#include "capture/flows/page.h"
#include "capture/query/follow.h"
#include "common/clock.h"
#include "common/macros.h"

static json_t *describe_names(const struct tracked_flow *flow)
{
	json_t *names = json_array();

	for (uint32_t at = 0; at < flow->names_size; at += strlen(flow->names + at) + 1)
		json_array_append_new(names, json_of_text(flow->names + at));
	return names;
}

static json_t *describe_port(const struct flow_tuple *tuple, unsigned int end)
{
	return tuple->flags & LAYER_HAS_PORTS ? json_integer(tuple->ports[end]) : json_null();
}

static json_t *describe_flow(const struct tracked_flow *flow, json_t *position)
{
	const struct flow_tuple *tuple = &flow->tuple;
	const char *protocol = ip_protocol_name(tuple->protocol);
	const struct community_id id = community_id_of(tuple);
	unsigned int client = flow->client, server = !client;
	uint64_t packets = flow->packets[0] + flow->packets[1];
	uint64_t bytes = flow->bytes[0] + flow->bytes[1];
	char source[ADDRESS_TEXT_SIZE], destination[ADDRESS_TEXT_SIZE];
	char id_text[COMMUNITY_ID_TEXT_SIZE];

	return json_pack(
		"{so so sf so ss so ss so so* sI sI sI sI sI sI ss? so so* ss ss so}", "start",
		json_of_time(flow->first), "end", json_of_time(flow->last), "duration",
		(double)(flow->last - flow->first) / NS_PER_SECOND, "protocol",
		protocol ? json_string(protocol) : json_sprintf("%u", tuple->protocol), "source",
		address_format(&tuple->ends[client], source), "source_port",
		describe_port(tuple, client), "destination",
		address_format(&tuple->ends[server], destination), "destination_port",
		describe_port(tuple, server), "icmp_type",
		tuple->flags & LAYER_HAS_ICMP_TYPE ? json_integer(tuple->ports[client]) : NULL,
		"packets", (json_int_t)packets, "bytes", (json_int_t)bytes, "source_packets",
		(json_int_t)flow->packets[client], "source_bytes", (json_int_t)flow->bytes[client],
		"destination_packets", (json_int_t)flow->packets[server], "destination_bytes",
		(json_int_t)flow->bytes[server], "state", flow_state_name(flow_state_of(flow)),
		"names", describe_names(flow), "more_names",
		flow->has_more_names ? json_true() : NULL, "community_id",
		community_id_format(&id, id_text), "stream", flow->stream, "position", position);
}

static int offer_flow(void *page, struct tracked_flow *flow)
{
	return flow->marked ? flow_page_offer(page, flow) : 0;
}

/* One matching packet is enough to list a flow, and then all its packets count. */
static int fill_page(struct query_context *query, struct flow_page *page, struct error *error)
{
	const struct expression *asked = query->expression;
	struct query_scope scope = { .expression = expression_widen(asked),
				     .first = query->first,
				     .last = query->last,
				     .list = query->list };
	int result;

	if (!scope.expression || plan_create(scope.expression, &scope.plan)) {
		expression_free_widened(scope.expression);
		return no_memory(error);
	}
	query_swap_scope(query, &scope);
	result = query_track_flows(query, &(struct flow_observer){ offer_flow, NULL, page }, asked,
				   error);
	query_swap_scope(query, &scope);
	plan_destroy(scope.plan);
	expression_free_widened(scope.expression);
	return result;
}

static json_t *describe_page(struct flow_page *page, const struct flow_listing *listing)
{
	size_t count = flow_page_finish(page);
	json_t *rows = json_array();
	bool wanted = true;

	for (size_t i = 0; i < count && rows && wanted; i++) {
		json_t *row = describe_flow(flow_page_row(page, i), flow_page_position(page, i));

		if (!row || (!listing->take && json_array_append(rows, row))) {
			json_decref(rows);
			rows = NULL;
		} else if (listing->take) {
			wanted = listing->take(listing->context, row);
		}
		json_decref(row);
	}
	return json_pack("{ss sI so so}", "by", flow_orders[page->order], "total",
			 (json_int_t)page->total, "flows", rows, "next",
			 page->has_more ? flow_page_position(page, count - 1) : json_null());
}

int answer_flows(struct local_archive *local, const struct archive_question *question,
		 json_t **answer, struct error *error)
{
	const struct flow_listing *listing = &question->flows;
	unsigned int most = listing->take ? 8 * FLOWS_MAX_PAGE : FLOWS_MAX_PAGE;
	struct flow_page page = { .order = listing->order,
				  .limit = question->limit ? MIN(question->limit, most)
							   : FLOWS_DEFAULT_PAGE };
	struct query_context query;
	int result;

	if (listing->after && !flow_position_parse(listing->after, &page.after))
		return error_set(error, -EINVAL, "'after' takes the 'next' of an earlier answer");
	result = query_open(&query, &local->readers, &question->query, error);
	if (!result)
		result = fill_page(&query, &page, error);
	if (!result)
		result = query_deliver(&query, describe_page(&page, listing), answer, error);
	flow_page_free(&page);
	query_close(&query);
	return result;
}
