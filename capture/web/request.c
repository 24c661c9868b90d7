/* Reads a request's parameters, and keeps the number of running queries within its limit. */
#include <errno.h>
#include <poll.h>
#include <string.h>

#include "capture/web/server.h"
#include "common/macros.h"
#include "common/units.h"

/* Long enough for a query that its client has just abandoned to end. */
#define SLOT_WAIT_SECONDS 2

const char *request_header(const struct web_request *request, const char *name)
{
	return MHD_lookup_connection_value(request->connection, MHD_HEADER_KIND, name);
}

const char *request_parameter(const struct web_request *request, const char *name)
{
	const char *value =
		MHD_lookup_connection_value(request->connection, MHD_GET_ARGUMENT_KIND, name);

	return value && *value ? value : NULL;
}

int request_blame(struct web_request *request, const char *parameter, int status)
{
	if (!status)
		return 0;
	request->faulty_parameter = parameter;
	return error_prefix(&request->error, status, "%s", parameter);
}

int request_number(struct web_request *request, const char *name, uint64_t most, uint64_t *number)
{
	const char *text = request_parameter(request, name);

	if (!text)
		return 0;
	return request_blame(request, name,
			     units_parse_number(text, 1, most, number, &request->error));
}

int request_choice(struct web_request *request, const char *name, const char *const *choices,
		   unsigned int *choice)
{
	const char *text = request_parameter(request, name);
	struct error *error = &request->error;

	if (!text)
		return 0;
	for (*choice = 0; choices[*choice]; ++*choice)
		if (!strcmp(text, choices[*choice]))
			return 0;
	error_set(error, 0, "choose %s", *choices);
	while (*++choices)
		error_set(error, 0, "%s%s %s", error->message, choices[1] ? "," : " or", *choices);
	return request_blame(request, name, -EINVAL);
}

int request_archive(struct web_request *request, struct archive **archive)
{
	unsigned int all = false;
	int status = request_choice(request, "scope", NAMES("local", "all"), &all);

	*archive = all ? request->server->all : request->server->archive;
	if (status || *archive)
		return status;
	error_set(&request->error, 0, "this monitor knows of no others; start it with --nats");
	return request_blame(request, "scope", -EINVAL);
}

static int read_time(struct web_request *request, const char *name, int64_t *time)
{
	const char *text = request_parameter(request, name);
	uint64_t parsed = *time;
	int status = text ? units_read_time(text, &request->times, &parsed, &request->error) : 0;

	*time = MIN(parsed, INT64_MAX);
	return request_blame(request, name, status);
}

/* The archive parses these again, but would not say which is at fault, or where. */
static int check_filters(struct web_request *request, struct archive_query *query)
{
	struct expression *tree;
	int status = expression_read(query->expression, &request->times, &tree, &request->fault);

	if (status) {
		request->faulty_parameter = "q";
		return expression_error_explain(&request->fault, query->expression,
						&request->error);
	}
	if (request->times.in_utc) {
		free(request->expression);
		query->expression = request->expression = expression_format(tree);
		if (!query->expression)
			status = error_set(&request->error, -ENOMEM, "out of memory");
	}
	if (!status && query->bpf)
		status = expression_add_bpf(&tree, query->bpf, &request->error);
	expression_free(tree);
	return request_blame(request, "bpf", status);
}

static bool is_abandoned(void *context)
{
	const struct web_request *request = context;
	struct pollfd client = { .fd = request->socket, .events = POLLRDHUP };

	return atomic_load(&request->server->stopping) || poll(&client, 1, 0) > 0;
}

static int take_slot(struct web_request *request)
{
	struct web_server *server = request->server;
	struct timespec deadline;

	clock_gettime(CLOCK_MONOTONIC, &deadline);
	deadline.tv_sec += SLOT_WAIT_SECONDS;
	if (TEMP_FAILURE_RETRY(sem_clockwait(&server->query_slots, CLOCK_MONOTONIC, &deadline)))
		return error_set(&request->error, -EUSERS,
				 "the limit on running queries, %u, is reached; try again shortly",
				 server->settings.max_queries);
	request->holds_slot = true;
	return 0;
}

void request_add_remark(const struct web_request *request, json_t *report)
{
	if (*request->times.remark.message)
		json_array_append_new(json_object_get(report, "warnings"),
				      json_of_text(request->times.remark.message));
}

void request_release_slot(struct web_request *request)
{
	if (request->holds_slot)
		sem_post(&request->server->query_slots);
	request->holds_slot = false;
}

int request_query(struct web_request *request, const char *expression, struct archive_query *query,
		  struct archive **archive)
{
	archive_query_init(query);
	query->expression = expression;
	query->bpf = request_parameter(request, "bpf");
	query->streams = request_parameter(request, "streams");
	if (request->takes_list)
		query->list = request->body ? request->body : "";
	query->cancel = (struct archive_cancel){ is_abandoned, request };

	unsigned int in_utc = false;
	int status = request_archive(request, archive);

	if (!status)
		status = request_choice(request, "zone", NAMES("local", "UTC"), &in_utc);
	request->times = (struct time_reading){ .now_ns = query->now, .in_utc = in_utc };
	if (!status)
		status = read_time(request, "from", &query->from);
	if (!status)
		status = read_time(request, "to", &query->to);
	if (!status && query->to < query->from)
		status = request_blame(
			request, "to",
			error_set(&request->error, -EINVAL, "it is earlier than 'from'"));
	if (!status && query->list && strlen(query->list) != request->body_length)
		status = error_set(&request->error, -EINVAL, "the list is not plain text");
	if (!status)
		status = take_slot(request);
	return status ? status : check_filters(request, query);
}
