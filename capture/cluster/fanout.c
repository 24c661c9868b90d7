#include "capture/cluster/fanout.h"

#include <errno.h>

#include "capture/expression/list.h"
#include "common/macros.h"

/* What all monitors together may have on its way: well below what NATS lets a client lag by. */
#define BYTES_IN_FLIGHT (16 << 20)

static int out_of_memory(struct error *error)
{
	return error_set(error, -ENOMEM, "out of memory for the query");
}

/* "14:00" and "15m ago" must mean the same on monitors with other zones and clocks. */
static int normalize_expression(struct fanout *fanout, struct error *error)
{
	struct archive_query *query = &fanout->question.query;
	struct archive_query without_bpf = *query;
	struct expression *expression;
	int result = archive_query_parse(query, &expression, error);

	if (result)
		return result;
	expression_free(expression);
	without_bpf.bpf = NULL;
	result = archive_query_parse(&without_bpf, &expression, error);
	if (result)
		return result;
	fanout->first = query->from;
	fanout->last = query->to > INT64_MIN ? query->to - 1 : INT64_MIN;
	expression_narrow_times(expression, &fanout->first, &fanout->last);
	fanout->reach_first = fanout->first;
	fanout->reach_last = fanout->last;
	expression_widen_times(expression, &fanout->reach_first, &fanout->reach_last);
	if (fanout->first <= fanout->last && expression_seeks_names(expression))
		fanout->reach_first = MIN(fanout->reach_first, 0);
	expression_narrow_to_events(expression, &fanout->first, &fanout->last);
	if (query->list)
		fanout->list_entries = ARRAY_COUNT(&expression_find_list(expression)->list->entries,
						   struct list_entry);
	fanout->expression = expression_format(expression);
	expression_free(expression);
	query->expression = fanout->expression;
	return fanout->expression ? 0 : out_of_memory(error);
}

int fanout_open(struct fanout *fanout, const struct cluster_settings *settings,
		natsOptions *options, const struct archive_question *question, struct error *error)
{
	const char *streams = question->query.streams;
	int result;

	*fanout = (struct fanout){ .question = *question };
	/* An empty list means all streams, as it does on one volume. */
	if (streams && !streams[strspn(streams, ", ")])
		fanout->question.query.streams = streams = NULL;
	if (streams && !(fanout->streams = strdup(streams)))
		return out_of_memory(error);
	result = normalize_expression(fanout, error);
	result = result ?: link_open(&fanout->link, settings, options, error);
	result = result
			 ?: route_plan(&fanout->route, &fanout->link, &fanout->question.query,
				       fanout->reach_first, fanout->reach_last, error);
	if (result)
		return result;
	fanout->calls = calloc(fanout->route.roster.count, sizeof(*fanout->calls));
	if (!fanout->calls)
		return out_of_memory(error);
	for (size_t i = 0; i < fanout->route.roster.count; i++)
		if (route_asks(&fanout->route, i))
			fanout->calls[fanout->call_count++].name =
				&fanout->route.roster.members[i].name;
	return 0;
}

/* A list is too long for one message, so the question only says how much of it will follow. */
static json_t *encode_question(const struct fanout *fanout)
{
	struct archive_question question = fanout->question;
	json_t *json;

	if (question.query.list)
		question.query.list = "";
	json = archive_question_encode(&question);
	if (question.query.list)
		json_object_set_new(json, "list_size",
				    json_integer((json_int_t)strlen(fanout->question.query.list)));
	return json;
}

int fanout_call(struct fanout *fanout, bool wants_packets, struct error *error)
{
	json_t *json = encode_question(fanout);
	char *text = json_dumps(json, JSON_COMPACT);
	size_t share = BYTES_IN_FLIGHT / CALL_WINDOW / MAX(fanout->call_count, 1);
	struct message message = { .kind = MESSAGE_QUESTION,
				   .question = { wants_packets, share, CALL_WINDOW, wants_packets },
				   .tail = text,
				   .tail_length = text ? strlen(text) : 0 };

	json_decref(json);
	if (!text)
		return error_set(error, -EINVAL, "cannot send the query; is it valid UTF-8?");
	for (size_t i = 0; i < fanout->call_count; i++) {
		struct call *call = &fanout->calls[i];
		const struct monitor_name *name = call->name;

		if (call->ended && !call->result)
			continue;
		call_close(call);
		call_start(call, &fanout->link, name, &message);
	}
	free(text);
	for (size_t i = 0; i < fanout->call_count && fanout->question.query.list; i++)
		call_send_list(&fanout->calls[i], fanout->question.query.list);
	return 0;
}

int fanout_wait(struct fanout *fanout, struct error *error)
{
	for (size_t i = 0; i < fanout->call_count; i++)
		while (!fanout->calls[i].ended)
			if (call_next(&fanout->calls[i], &fanout->question.query.cancel) < 0)
				return error_set(error, -ECANCELED, "the query was cancelled");
	return 0;
}

void fanout_close(struct fanout *fanout)
{
	for (size_t i = 0; i < fanout->call_count; i++)
		call_close(&fanout->calls[i]);
	free(fanout->calls);
	route_free(&fanout->route);
	link_close(&fanout->link);
	free(fanout->expression);
	free(fanout->streams);
}
