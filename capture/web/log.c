/* The query log: a line of JSON before a request is served, and one when it ends. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "capture/web/server.h"
#include "common/clock.h"
#include "common/listener.h"
#include "common/units.h"

static json_t *new_entry(const struct web_request *request, const char *event)
{
	return json_pack("{ss,ss,sI}", "time", units_time(clock_realtime_ns()).text, "event", event,
			 "request", (json_int_t)request->number);
}

/* In one write, so that threads do not mix their lines, and in ASCII, so that none can be forged.
 */
static bool write_entry(const struct web_server *server, json_t *entry)
{
	char *line = json_dumps(entry, JSON_COMPACT | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(6));

	json_decref(entry);
	if (!line)
		return false;

	ssize_t length = strlen(line);

	line[length++] = '\n';

	bool written =
		write(server->log_fd < 0 ? STDERR_FILENO : server->log_fd, line, length) == length;

	free(line);
	return written;
}

static void add_text(json_t *entry, const char *key, const char *text)
{
	if (text && *text)
		json_object_set_new(entry, key, json_of_text(text));
}

int web_log_start(struct web_request *request, const char *method, const char *const *parameters)
{
	const union MHD_ConnectionInfo *client =
		MHD_get_connection_info(request->connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS);
	char target[128];

	request->number = atomic_fetch_add(&request->server->request_count, 1) + 1;
	snprintf(target, sizeof(target), "%.16s %s", method, request->path);

	json_t *entry = new_entry(request, "start");

	add_text(entry, "client", listener_format(client->client_addr).text);
	add_text(entry, "token", request->identity.token);
	add_text(entry, "certificate", request->identity.subject);
	add_text(entry, "certificate_sha256", request->identity.fingerprint);
	add_text(entry, "route", target);
	/* Only those that the route knows: a ticket, or a token sent by mistake, stays out. */
	for (; parameters && *parameters; parameters++)
		add_text(entry, *parameters, request_parameter(request, *parameters));
	if (request->takes_list)
		json_object_set_new(entry, "list_bytes",
				    json_integer((json_int_t)request->body_length));
	else
		add_text(entry, "body", request->body);
	if (write_entry(request->server, entry))
		return 0;
	return error_set(&request->error, -EIO,
			 "the query log cannot be written, so no query runs");
}

void web_log_end(const struct web_request *request, bool delivered)
{
	double seconds = (double)(clock_monotonic_ns() - request->started_ns) / NS_PER_SECOND;
	json_t *entry = new_entry(request, "end");

	json_object_update_new(
		entry, json_pack("{si,sb,sI,sf}", "status", request->status, "delivered", delivered,
				 "packets", (json_int_t)request->packets_sent, "seconds", seconds));
	add_text(entry, "error", request->error.message);
	write_entry(request->server, entry);
}
