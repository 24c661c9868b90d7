/* The routes that answer with one JSON document. */
#include <errno.h>
#include <string.h>

#include "capture/web/server.h"
#include "capture/writer/writer.h"
#include "common/macros.h"
#include "common/units.h"

#define MAX_TOP_ROWS 1000
#define MAX_BUCKETS 10000

static int ask_status(struct web_request *request, struct archive *archive, json_t **answer)
{
	const struct archive_question question = { .kind = ASK_STATUS };

	return archive_ask(archive, &question, answer, &request->error);
}

int serve_status(struct web_request *request)
{
	struct archive *archive;
	json_t *answer;
	int status = request_archive(request, &archive);

	if (!status)
		status = ask_status(request, archive, &answer);
	if (status)
		return status;
	json_object_set_new(answer, "scopes",
			    json_pack("[s,s*]", "local", request->server->all ? "all" : NULL));
	return web_reply_json(request, MHD_HTTP_OK, answer);
}

static int answer_question(struct web_request *request, struct archive_question *question)
{
	struct archive *archive;
	json_t *answer;
	int status =
		request_query(request, request_parameter(request, "q"), &question->query, &archive);

	if (!status)
		status = archive_ask(archive, question, &answer, &request->error);
	request_release_slot(request);
	if (!status)
		request_add_remark(request, json_object_get(answer, "report"));
	return status ? status : web_reply_json(request, MHD_HTTP_OK, answer);
}

int serve_count(struct web_request *request)
{
	return answer_question(request, &(struct archive_question){ .kind = ASK_COUNT });
}

int serve_top(struct web_request *request)
{
	unsigned int by_packets = false, method = TOP_AUTOMATIC;
	uint64_t limit = 0;
	int status = request_number(request, "limit", MAX_TOP_ROWS, &limit);

	if (!status)
		status = request_choice(request, "by", NAMES("bytes", "packets"), &by_packets);
	if (!status)
		status = request_choice(request, "method", top_methods, &method);

	struct archive_question question = {
		.kind = ASK_TOP, .limit = limit, .by_packets = by_packets, .method = method
	};

	return status ? status : answer_question(request, &question);
}

int serve_flows(struct web_request *request)
{
	unsigned int order = FLOWS_BY_START;
	uint64_t limit = 0;
	int status = request_number(request, "limit", FLOWS_MAX_PAGE, &limit);

	if (!status)
		status = request_choice(request, "by", flow_orders, &order);

	struct archive_question question = { .kind = ASK_FLOWS,
					     .limit = limit,
					     .flows.order = order,
					     .flows.after = request_parameter(request, "after") };

	return status ? status : answer_question(request, &question);
}

int serve_timeline(struct web_request *request)
{
	const char *step_text = request_parameter(request, "step");
	unsigned int split = SPLIT_NONE;
	uint64_t buckets = 0, step = 0;
	int status = request_number(request, "buckets", MAX_BUCKETS, &buckets);

	if (!status)
		status = request_choice(request, "split", timeline_splits, &split);
	if (!status && step_text)
		status = request_blame(request, "step",
				       units_parse_duration(step_text, &step, &request->error));

	struct archive_question question = { .kind = ASK_TIMELINE,
					     .step = MIN(step, INT64_MAX),
					     .buckets = buckets,
					     .split = split };

	return status ? status : answer_question(request, &question);
}

int serve_stream_list(struct web_request *request)
{
	json_t *answer;
	int status = ask_status(request, request->server->archive, &answer);

	if (status)
		return status;

	json_t *list = json_pack("{sO}", "streams", json_object_get(answer, "streams"));

	json_decref(answer);
	return web_reply_json(request, MHD_HTTP_OK, list);
}

static int change_stream(struct web_request *request, struct archive_stream_change *change)
{
	if (request->server->settings.read_only)
		return error_set(&request->error, -EROFS, "web.read_only forbids changing streams");
	if (!request->identity.may_change)
		return error_set(&request->error, -EROFS, "%s cannot change streams",
				 *request->identity.token ? "a read-only token" : "a certificate");
	change->name = request->path + strlen(STREAMS_PATH "/");

	int status = archive_change_stream(request->server->archive, change, &request->error);

	return status ? status : serve_stream_list(request);
}

static int read_guarantee(const json_t *json, uint64_t *bytes, struct error *error)
{
	if (json_is_string(json))
		return units_parse_size(json_string_value(json), bytes, error);
	if (!json_is_integer(json) || json_integer_value(json) < 0)
		return error_set(error, -EINVAL,
				 "give a number of bytes, or a size such as \"10G\"");
	*bytes = json_integer_value(json);
	return 0;
}

int serve_stream_setting(struct web_request *request)
{
	struct archive_stream_change change = { .action = STREAM_ADD_OR_SET };
	json_t *guarantee = NULL;
	json_error_t fault;
	json_t *body = request->body ? json_loadb(request->body, request->body_length,
						  JSON_REJECT_DUPLICATES, &fault)
				     : json_object();
	int status = 0;

	if (!body || json_unpack_ex(body, &fault, JSON_STRICT, "{s?o,s?s}", "guarantee", &guarantee,
				    "keys", &change.keys))
		status = error_set(
			&request->error, -EINVAL,
			"the body is not like {\"guarantee\": \"10G\", \"keys\": \"host,port\"}: %s",
			fault.text);
	else if (guarantee)
		status = request_blame(
			request, "guarantee",
			read_guarantee(guarantee, &change.guarantee, &request->error));
	change.has_guarantee = guarantee;
	if (!status)
		status = change_stream(request, &change);
	json_decref(body);
	return status;
}

int serve_stream_removal(struct web_request *request)
{
	return change_stream(request, &(struct archive_stream_change){ .action = STREAM_REMOVE });
}
