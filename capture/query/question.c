/* Queries and questions as values: their defaults, their expression, and their JSON. */
#include <errno.h>

#include "capture/index/node.h"
#include "capture/query/archive.h"
#include "common/clock.h"
#include "common/macros.h"

static const char *const kinds[] = { "count", "top", "timeline", "status", "flows", NULL };
const char *const top_methods[] = { "automatic", "exact", "summaries", NULL };
const char *const timeline_splits[] = { "none", "stream", "protocol", "service", NULL };

void archive_query_init(struct archive_query *query)
{
	*query = (struct archive_query){ .to = INT64_MAX, .now = (int64_t)clock_realtime_ns() };
}

int archive_query_parse(const struct archive_query *query, struct expression **expression,
			struct error *error)
{
	const char *text = query->expression ? query->expression : "";
	struct expression_error fault;
	struct expression *parsed;
	int result = expression_parse(text, query->now, &parsed, &fault);

	if (result)
		return result == -EINVAL ? expression_error_explain(&fault, text, error)
					 : no_memory(error);
	result = expression_add_list(&parsed, query->list, error);
	if (!result && query->bpf && *query->bpf)
		result = expression_add_bpf(&parsed, query->bpf, error);
	if (result)
		expression_free(parsed);
	else
		*expression = parsed;
	return result;
}

static bool is_encodable(const char *text)
{
	json_t *json = text ? json_string(text) : json_null();

	json_decref(json);
	return json;
}

/* With a list it is an object, which a release that would overlook the list refuses. */
static json_t *encode_expression(const struct archive_query *query)
{
	if (!query->list)
		return json_string(query->expression ? query->expression : "");
	return json_pack("{ss* so}", "text", query->expression, "list", json_of_text(query->list));
}

static int decode_expression(json_t *json, struct archive_query *query)
{
	if (json_is_object(json))
		return json_unpack(json, "{s?s ss}", "text", &query->expression, "list",
				   &query->list);
	return json ? json_unpack(json, "s", &query->expression) : 0;
}

json_t *archive_question_encode(const struct archive_question *question)
{
	const struct archive_query *query = &question->query;

	/* A string that is not UTF-8 must fail the whole, not be left out and widen the query. */
	if (!is_encodable(query->expression) || !is_encodable(query->bpf) ||
	    !is_encodable(query->streams))
		return NULL;
	return json_pack("{ss so ss* ss* sI sI sI sb sI sb ss sI sI ss ss ss* sI}", "kind",
			 kinds[question->kind], "expression", encode_expression(query), "bpf",
			 query->bpf, "streams", query->streams, "from", (json_int_t)query->from,
			 "to", (json_int_t)query->to, "now", (json_int_t)query->now, "no_index",
			 query->no_index, "limit", (json_int_t)question->limit, "by_packets",
			 question->by_packets, "method", top_methods[question->method], "step",
			 (json_int_t)question->step, "buckets", (json_int_t)question->buckets,
			 "split", timeline_splits[question->split], "order",
			 flow_orders[question->flows.order], "after", question->flows.after,
			 "open_flows", (json_int_t)query->open_flows);
}

static int position_of(const char *word, const char *const *words)
{
	for (int i = 0; words[i]; i++)
		if (!strcmp(word, words[i]))
			return i;
	return -1;
}

int archive_question_decode(const json_t *json, struct archive_question *question,
			    struct error *error)
{
	struct archive_query *query = &question->query;
	const char *words[4] = { kinds[0], top_methods[0], timeline_splits[0], flow_orders[0] };
	json_t *expression = NULL;
	json_int_t limit = 0, step = 0, buckets = 0, open_flows = 0;
	int no_index = 0, by_packets = 0;
	json_error_t fault;

	*question = (struct archive_question){ 0 };
	archive_query_init(query);

	json_int_t from = query->from, to = query->to, now = query->now;

	if (json_unpack_ex((json_t *)json, &fault, 0,
			   "{s?s s?o s?s s?s s?I s?I s?I s?b s?I s?b s?s s?I s?I s?s s?s s?s s?I}",
			   "kind", &words[0], "expression", &expression, "bpf", &query->bpf,
			   "streams", &query->streams, "from", &from, "to", &to, "now", &now,
			   "no_index", &no_index, "limit", &limit, "by_packets", &by_packets,
			   "method", &words[1], "step", &step, "buckets", &buckets, "split",
			   &words[2], "order", &words[3], "after", &question->flows.after,
			   "open_flows", &open_flows))
		return error_set(error, -EINVAL, "the question is malformed: %s", fault.text);
	if (decode_expression(expression, query))
		return error_set(error, -EINVAL, "the question's expression is malformed");

	int kind = position_of(words[0], kinds);
	int method = position_of(words[1], top_methods);
	int split = position_of(words[2], timeline_splits);
	int order = position_of(words[3], flow_orders);

	if (kind < 0 || method < 0 || split < 0 || limit < 0 || step < 0 || buckets < 0 ||
	    now < 0 || order < 0 || open_flows < 0)
		return error_set(error, -EINVAL, "the question has a value that is out of range");
	query->from = from;
	query->to = to;
	query->now = now;
	query->no_index = no_index;
	question->kind = kind;
	question->limit = MIN(limit, UINT_MAX);
	question->by_packets = by_packets;
	question->method = method;
	question->step = step;
	question->buckets = MIN(buckets, UINT_MAX);
	question->split = split;
	question->flows.order = order;
	query->open_flows = MIN(open_flows, ARCHIVE_MAX_OPEN_FLOWS);
	return 0;
}
