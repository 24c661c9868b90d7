/* A request's life: find its route, check its token, take its body, log it, and answer. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/expression/list.h"
#include "capture/web/server.h"
#include "common/clock.h"
#include "common/macros.h"

#define QUERY_PARAMETERS(...) NAMES("q", "bpf", "from", "to", "zone", "streams", __VA_ARGS__)

struct web_route {
	const char *method;
	const char *path; /* one that ends in '/' is followed by a name */
	int (*serve)(struct web_request *request);
	const char *const *parameters;
};

static int serve_ticket(struct web_request *request)
{
	struct secret ticket;
	int status = access_issue_ticket(&request->server->access, &request->identity, &ticket,
					 &request->error);

	return status ? status
		      : web_reply_json(request, MHD_HTTP_OK,
				       json_pack("{ss}", "ticket", ticket.text));
}

static const struct web_route routes[] = {
	{ "GET", "/api/v1/status", serve_status, NAMES("scope") },
	{ "GET", "/api/v1/count", serve_count, QUERY_PARAMETERS("scope") },
	{ "GET", "/api/v1/top", serve_top, QUERY_PARAMETERS("scope", "limit", "by", "method") },
	{ "GET", "/api/v1/flows", serve_flows, QUERY_PARAMETERS("scope", "limit", "by", "after") },
	{ "GET", "/api/v1/follow", serve_conversation,
	  QUERY_PARAMETERS("scope", "limit", "monitor") },
	{ "GET", "/api/v1/headers", serve_headers, QUERY_PARAMETERS("scope", "number") },
	{ "GET", "/api/v1/timeline", serve_timeline,
	  QUERY_PARAMETERS("scope", "step", "buckets", "split") },
	{ "GET", "/api/v1/packets", serve_packets,
	  QUERY_PARAMETERS("scope", "format", "limit", "partial") },
	{ "POST", "/api/v1/tickets", serve_ticket, NAMES(NULL) },
	{ "GET", STREAMS_PATH, serve_stream_list, NAMES(NULL) },
	{ "PUT", STREAMS_PATH "/", serve_stream_setting, NAMES(NULL) },
	{ "DELETE", STREAMS_PATH "/", serve_stream_removal, NAMES(NULL) },
	{ "POST", "/query", serve_stenographer, NAMES("scope", "partial") },
};

static int find_route(struct web_request *request, const char *method)
{
	const char *other_method = NULL;

	for (const struct web_route *route = routes; route < routes + ARRAY_LENGTH(routes);
	     route++) {
		size_t length = strlen(route->path);

		if (strncmp(request->path, route->path, length) != 0 ||
		    (request->path[length] && route->path[length - 1] != '/'))
			continue;
		other_method = route->method;
		/* Any query may be sent with a list. */
		request->takes_list = !strcmp(method, "POST") && *route->parameters &&
				      !strcmp(*route->parameters, "q");
		if (!strcmp(method, route->method) || request->takes_list) {
			request->route = route;
			return 0;
		}
	}
	if (other_method)
		return error_set(&request->error, -ENOTTY, "this route does not take %.16s; try %s",
				 method, other_method);
	return error_set(&request->error, -ENOENT, "no such route; the API is under /api/v1/");
}

static const struct page_file *find_page_file(const char *path)
{
	for (const struct page_file *file = page_files; file->name && *path == '/'; file++)
		if (!strcmp(path[1] ? path + 1 : "index.html", file->name))
			return file;
	return NULL;
}

static int serve_page_file(struct web_request *request, const struct page_file *file)
{
	static const char *const types[][2] = {
		{ ".html", "text/html; charset=utf-8" },
		{ ".css", "text/css; charset=utf-8" },
		{ ".js", "text/javascript; charset=utf-8" },
		{ ".svg", "image/svg+xml" },
	};
	const char *type = "application/octet-stream";

	for (size_t i = 0; i < ARRAY_LENGTH(types); i++)
		if (strstr(file->name, types[i][0]))
			type = types[i][1];
	return web_reply(request, MHD_HTTP_OK, type,
			 MHD_create_response_from_buffer(file->size, (void *)file->bytes,
							 MHD_RESPMEM_PERSISTENT));
}

static int authorise(struct web_request *request)
{
	const struct client_trust *trust = &request->server->trust;
	const struct web_route *route = request->route;
	struct access *access = &request->server->access;
	struct identity *identity = &request->identity;
	bool is_certified = certificate_identify(trust, request->connection, identity);

	if (access_allows(access, request_header(request, MHD_HTTP_HEADER_AUTHORIZATION), identity))
		return 0;
	if (route && route->serve == serve_packets &&
	    access_redeem_ticket(access, request_parameter(request, "ticket"), identity))
		return 0;
	if (is_certified &&
	    (!*trust->only_fingerprint || (route && route->serve == serve_stenographer)))
		return 0;
	return error_set(
		&request->error, -EKEYREJECTED,
		"%sthe token is missing or wrong; send 'Authorization: Bearer TOKEN'",
		*identity->fingerprint
			? "the certificate is out of date or not vouched for by web.client_ca, and "
			: "");
}

static size_t max_body(const struct web_request *request)
{
	return request->takes_list ? LIST_MAX_SIZE : EXPRESSION_MAX_LENGTH;
}

/* With the headers alone, so that a stranger's body is never read. */
static int admit(struct web_request *request, const char *method)
{
	const char *length = request_header(request, MHD_HTTP_HEADER_CONTENT_LENGTH);
	int status = find_route(request, method);

	status = authorise(request) ?: status;
	if (!status && length && strtoull(length, NULL, 10) > max_body(request))
		return error_set(&request->error, -EFBIG, "the body is over %zu bytes",
				 max_body(request));
	return status;
}

static bool take_body(struct web_request *request, const char *bytes, size_t size)
{
	size_t length = request->body_length + size;
	char *body = length <= max_body(request) ? realloc(request->body, length + 1) : NULL;

	if (!body)
		return false;
	memcpy(body + request->body_length, bytes, size);
	body[length] = '\0';
	request->body = body;
	request->body_length = length;
	return true;
}

/* A misspelt or repeated parameter would quietly change what is asked. */
static enum MHD_Result check_parameter(void *context, enum MHD_ValueKind kind, const char *name,
				       const char *value)
{
	struct web_request *request = context;
	const char *const *known = request->route->parameters;

	while (*known && strcmp(*known, name) != 0)
		known++;
	if (!*known && *name && strcmp(name, "ticket") != 0)
		error_set(&request->error, 0, "this route has no parameter '%.16s'", name);
	else if (*name && value != MHD_lookup_connection_value(request->connection, kind, name))
		error_set(&request->error, 0, "the parameter '%s' is given twice", name);
	return *request->error.message ? MHD_NO : MHD_YES;
}

static int serve(struct web_request *request, const char *method)
{
	int status = web_log_start(request, method, request->route->parameters);

	if (status)
		return status;
	MHD_get_connection_values(request->connection, MHD_GET_ARGUMENT_KIND, check_parameter,
				  request);
	return *request->error.message ? -EINVAL : request->route->serve(request);
}

static struct web_request *create_request(struct web_server *server,
					  struct MHD_Connection *connection, const char *path)
{
	struct web_request *request = malloc(sizeof(*request));

	if (request)
		*request = (struct web_request){
			.server = server,
			.connection = connection,
			.path = path,
			.socket = MHD_get_connection_info(connection,
							  MHD_CONNECTION_INFO_CONNECTION_FD)
					  ->connect_fd,
			.started_ns = clock_monotonic_ns(),
		};
	return request;
}

/* Called once with the headers, then with each piece of the body, and then once more. */
enum MHD_Result web_handle(void *server, struct MHD_Connection *connection, const char *path,
			   const char *method, const char *version, const char *upload,
			   size_t *upload_size, void **context)
{
	bool reading = !strcmp(method, "GET") || !strcmp(method, "HEAD");
	const struct page_file *file = reading ? find_page_file(path) : NULL;
	struct web_request *request = *context;
	int status;

	(void)version;
	if (!request) {
		*context = request = create_request(server, connection, path);
		if (!request)
			return MHD_NO;
		status = file ? 0 : admit(request, method);
		if (status)
			web_log_start(request, method, NULL);
	} else if (*upload_size) {
		bool taken = take_body(request, upload, *upload_size);

		*upload_size = 0;
		return taken ? MHD_YES : MHD_NO;
	} else {
		silence_pause(connection);
		status = file ? serve_page_file(request, file) : serve(request, method);
		silence_resume(connection);
	}
	return !status || !web_reply_error(request, status) ? MHD_YES : MHD_NO;
}

void web_finish(void *server, struct MHD_Connection *connection, void **context,
		enum MHD_RequestTerminationCode outcome)
{
	struct web_request *request = *context;

	(void)server;
	(void)connection;
	if (!request)
		return;
	download_close(request->download);
	request_release_slot(request);
	if (request->number)
		web_log_end(request, outcome == MHD_REQUEST_TERMINATED_COMPLETED_OK);
	free(request->expression);
	free(request->body);
	free(request);
	*context = NULL;
}
