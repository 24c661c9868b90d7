#include "capture/cluster/cluster.h"

#include <errno.h>

#include "capture/cluster/combine.h"
#include "capture/cluster/fanout.h"
#include "capture/cluster/membership.h"
#include "common/macros.h"

/* A host that leads overall may lead nowhere, so each monitor gives more rows than are shown. */
#define LEAST_ROWS_ASKED 1000

struct cluster {
	struct archive archive;
	struct cluster_settings settings;
	natsOptions *options;
};

static struct cluster *cluster_of(struct archive *archive)
{
	return CONTAINER_OF(archive, struct cluster, archive);
}

static int cluster_search(struct archive *archive, const struct archive_query *query,
			  struct archive_cursor **cursor, struct error *error)
{
	const struct archive_question question = { .kind = ASK_COUNT, .query = *query };
	struct cluster *cluster = cluster_of(archive);
	struct fanout *fanout = malloc(sizeof(*fanout));
	int result;

	if (!fanout)
		return error_set(error, -ENOMEM, "out of memory for the query");
	result = fanout_open(fanout, &cluster->settings, cluster->options, &question, error);
	result = result ?: fanout_call(fanout, true, error);
	result = result ?: fanout_merge(fanout, cursor, error);
	if (result) {
		fanout_close(fanout);
		free(fanout);
	}
	return result;
}

/* Replaces the answers with those of another round of calls. */
static int gather(struct fanout *fanout, json_t *answers, struct error *error)
{
	int result = fanout_call(fanout, false, error) ?: fanout_wait(fanout, error);

	json_array_clear(answers);
	for (size_t i = 0; i < fanout->call_count && !result; i++)
		if (json_is_object(fanout->calls[i].result) &&
		    json_array_append(answers, fanout->calls[i].result))
			result = error_set(error, -ENOMEM, "out of memory for the answers");
	return result;
}

static int ask_count(struct fanout *fanout, json_t *answers, json_t **answer, struct error *error)
{
	int result = gather(fanout, answers, error);

	*answer = result ? NULL : combine_counts(answers);
	return result;
}

static int ask_top(struct fanout *fanout, json_t *answers, json_t **answer, struct error *error)
{
	struct archive_question *question = &fanout->question;
	unsigned int limit = question->limit ?: COMBINE_DEFAULT_ROWS;
	int result;

	question->limit = MAX(limit, LEAST_ROWS_ASKED);
	result = gather(fanout, answers, error);
	*answer =
		result ? NULL : combine_tops(answers, question->by_packets, limit, question->limit);
	return result;
}

static int ask_flows(struct fanout *fanout, json_t *answers, json_t **answer, struct error *error)
{
	struct archive_question *question = &fanout->question;
	const json_t *flows;
	json_t *flow;
	size_t index;
	int result;

	question->limit = MIN(question->limit ?: FLOWS_DEFAULT_PAGE, FLOWS_MAX_PAGE);
	result = gather(fanout, answers, error);
	for (size_t i = 0; i < fanout->call_count; i++) {
		flows = json_object_get(fanout->calls[i].result, "flows");
		json_array_foreach(flows, index, flow)
			json_object_set_new(flow, "monitor",
					    json_string(fanout->calls[i].name->node));
	}
	*answer = result ? NULL : combine_flows(answers, question->flows.order, question->limit);
	return result;
}

/* Left to themselves, monitors fit the buckets to their own packets. */
static int ask_timeline(struct fanout *fanout, json_t *answers, json_t **answer,
			struct error *error)
{
	struct archive_query *query = &fanout->question.query;
	int result = gather(fanout, answers, error);
	int64_t from, to;

	if (!result && !combine_timeline_span(answers, &from, &to)) {
		query->from = MAX(query->from, from);
		query->to = MIN(query->to, to);
		result = gather(fanout, answers, error);
	}
	*answer = result ? NULL : combine_timelines(answers);
	return result;
}

static int ask_status(struct cluster *cluster, json_t **answer, struct error *error)
{
	struct nats_link link;
	int result = link_open(&link, &cluster->settings, cluster->options, error);

	result = result ?: membership_list(&link, answer, error);
	link_close(&link);
	return result;
}

static int cluster_ask(struct archive *archive, const struct archive_question *question,
		       json_t **answer, struct error *error)
{
	struct cluster *cluster = cluster_of(archive);
	struct fanout fanout;
	json_t *answers;
	int result;

	if (question->kind == ASK_STATUS)
		return ask_status(cluster, answer, error);
	answers = json_array();
	result = fanout_open(&fanout, &cluster->settings, cluster->options, question, error);
	if (!result && question->kind == ASK_TOP)
		result = ask_top(&fanout, answers, answer, error);
	else if (!result && question->kind == ASK_TIMELINE)
		result = ask_timeline(&fanout, answers, answer, error);
	else if (!result && question->kind == ASK_FLOWS)
		result = ask_flows(&fanout, answers, answer, error);
	else if (!result)
		result = ask_count(&fanout, answers, answer, error);
	if (!result && json_object_set_new(*answer, "report", fanout_report(&fanout))) {
		json_decref(*answer);
		*answer = NULL;
		result = error_set(error, -EIO, "the monitors' answers cannot be added up");
	}
	fanout_close(&fanout);
	json_decref(answers);
	return result;
}

static int cluster_change_stream(struct archive *archive,
				 const struct archive_stream_change *change, struct error *error)
{
	(void)archive, (void)change;
	return error_set(error, -ENOTSUP, "a stream is changed on its own monitor");
}

static void cluster_close(struct archive *archive)
{
	natsOptions_Destroy(cluster_of(archive)->options);
	free(cluster_of(archive));
}

int cluster_open(const struct cluster_settings *settings, struct archive **archive,
		 struct error *error)
{
	static const struct archive_operations operations = { cluster_search, cluster_ask,
							      cluster_change_stream, cluster_close,
							      NULL };
	struct cluster *cluster = malloc(sizeof(*cluster));
	int result;

	if (!cluster)
		return error_set(error, -ENOMEM, "out of memory for the cluster");
	*cluster = (struct cluster){ { &operations }, *settings, NULL };
	result = link_prepare(&cluster->settings, &cluster->options, error);
	if (result)
		free(cluster);
	else
		*archive = &cluster->archive;
	return result;
}

int cluster_forget(const struct cluster_settings *settings, const char *name, struct error *error)
{
	struct nats_link link = { 0 };
	natsOptions *options;
	int result = link_prepare(settings, &options, error);

	result = result ?: link_open(&link, settings, options, error);
	result = result ?: membership_forget(&link, name, error);
	link_close(&link);
	natsOptions_Destroy(options);
	return result;
}
