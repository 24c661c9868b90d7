#include "capture/cluster/survey.h"

#include <errno.h>

#include "common/macros.h"

/* What all monitors together may have on its way: well below what NATS lets a client lag by. */
#define BYTES_IN_FLIGHT (16 << 20)

static int out_of_memory(struct error *error)
{
	return error_set(error, -ENOMEM, "out of memory for the query");
}

/* "14:00" and "15m ago" must mean the same on monitors with other zones and clocks. */
static int settle_expression(struct survey *survey, struct error *error)
{
	struct archive_query *query = &survey->question.query;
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
	survey->first = query->from;
	survey->last = query->to > INT64_MIN ? query->to - 1 : INT64_MIN;
	expression_narrow_times(expression, &survey->first, &survey->last);
	survey->expression = expression_format(expression);
	expression_free(expression);
	query->expression = survey->expression;
	return survey->expression ? 0 : out_of_memory(error);
}

int survey_open(struct survey *survey, const struct cluster_settings *settings,
		natsOptions *options, const struct archive_question *question, struct error *error)
{
	const char *streams = question->query.streams;
	int result;

	*survey = (struct survey){ .question = *question };
	/* An empty list means all streams, as it does on one volume. */
	if (streams && !streams[strspn(streams, ", ")])
		survey->question.query.streams = streams = NULL;
	if (streams && !(survey->streams = strdup(streams)))
		return out_of_memory(error);
	result = settle_expression(survey, error);
	result = result ?: link_open(&survey->link, settings, options, error);
	result = result
			 ?: route_plan(&survey->route, &survey->link, &survey->question.query,
				       survey->first, survey->last, error);
	if (result)
		return result;
	survey->calls = calloc(survey->route.roster.count, sizeof(*survey->calls));
	if (!survey->calls)
		return out_of_memory(error);
	for (size_t i = 0; i < survey->route.roster.count; i++)
		if (route_asks(&survey->route, i))
			survey->calls[survey->call_count++].name =
				&survey->route.roster.members[i].name;
	return 0;
}

int survey_call(struct survey *survey, bool wants_packets, struct error *error)
{
	json_t *json = archive_question_encode(&survey->question);
	char *text = json_dumps(json, JSON_COMPACT);
	size_t share = BYTES_IN_FLIGHT / CALL_WINDOW / MAX(survey->call_count, 1);
	struct message message = { .kind = MESSAGE_QUESTION,
				   .question = { wants_packets, share, CALL_WINDOW, 0 },
				   .tail = text,
				   .tail_length = text ? strlen(text) : 0 };

	json_decref(json);
	if (!text)
		return error_set(error, -EINVAL, "cannot send the query; is it valid UTF-8?");
	for (size_t i = 0; i < survey->call_count; i++) {
		struct call *call = &survey->calls[i];
		const struct monitor_name *name = call->name;

		if (call->ended && !call->result)
			continue;
		call_close(call);
		call_start(call, &survey->link, name, &message);
	}
	free(text);
	return 0;
}

int survey_wait(struct survey *survey, struct error *error)
{
	for (size_t i = 0; i < survey->call_count; i++)
		while (!survey->calls[i].ended)
			if (call_next(&survey->calls[i], &survey->question.query.cancel) < 0)
				return error_set(error, -ECANCELED, "the query was cancelled");
	return 0;
}

void survey_close(struct survey *survey)
{
	for (size_t i = 0; i < survey->call_count; i++)
		call_close(&survey->calls[i]);
	free(survey->calls);
	route_free(&survey->route);
	link_close(&survey->link);
	free(survey->expression);
	free(survey->streams);
}
