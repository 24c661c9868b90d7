#include "capture/daemon/metrics_server.h"

#include <errno.h>
#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>

#include "common/cli.h"
#include "common/listener.h"
#include "common/metrics.h"

#define MAX_CONNECTIONS 16U
#define IDLE_SECONDS 10U

static struct MHD_Response *render(const struct status_source *source)
{
	struct daemon_status status;
	char *text = NULL;
	size_t length = 0;
	FILE *out = open_memstream(&text, &length);

	if (!out)
		return NULL;
	source->take(source->context, &status);
	status_write_metrics(&status, out);

	struct MHD_Response *response =
		fclose(out) ? NULL
			    : MHD_create_response_from_buffer(length, text, MHD_RESPMEM_MUST_COPY);

	free(text);
	if (response)
		MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE,
					METRICS_CONTENT_TYPE);
	return response;
}

static enum MHD_Result answer(void *source, struct MHD_Connection *connection, const char *url,
			      const char *method, const char *version, const char *body,
			      size_t *body_size, void **state)
{
	static char hint[] = "Try GET /metrics.\n";
	bool found = strcmp(url, "/metrics") == 0 &&
		     (strcmp(method, "GET") == 0 || strcmp(method, "HEAD") == 0);
	struct MHD_Response *response =
		found ? render(source)
		      : MHD_create_response_from_buffer(strlen(hint), hint, MHD_RESPMEM_PERSISTENT);

	(void)version;
	(void)body;
	(void)body_size;
	(void)state;
	if (!response)
		return MHD_NO;

	enum MHD_Result result =
		MHD_queue_response(connection, found ? MHD_HTTP_OK : MHD_HTTP_NOT_FOUND, response);

	MHD_destroy_response(response);
	return result;
}

int metrics_server_start(const struct sockaddr_storage *address, const struct status_source *source,
			 struct metrics_server **server, struct error *error)
{
	struct sockaddr_storage bound = *address;
	int listener = listener_open(&bound, error);

	if (listener < 0)
		return listener;
	*server = (struct metrics_server *)MHD_start_daemon(
		MHD_USE_AUTO_INTERNAL_THREAD, 0, NULL, NULL, answer, (void *)source,
		MHD_OPTION_LISTEN_SOCKET, listener, MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS,
		MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
	if (!*server)
		return error_set(error, -EIO, "cannot start the metrics server");
	cli_warn("serving http://%s/metrics", listener_format((struct sockaddr *)&bound).text);
	return 0;
}

void metrics_server_stop(struct metrics_server *server)
{
	if (server)
		MHD_stop_daemon((struct MHD_Daemon *)server);
}
