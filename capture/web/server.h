/*
 * What the parts of the web server share.
 *
 * Each connection has a thread, so a handler may block on the archive, and a client that reads
 * slowly holds back only its own search. A handler returns 0 once it has answered, or -errno with
 * a message in the request, which becomes the answer.
 */
#pragma once

#include <microhttpd.h>
#include <semaphore.h>
#include <stdatomic.h>

#include "capture/web/certificate.h"
#include "capture/web/silence.h"
#include "capture/web/web.h"
#include "common/error.h"
#include "common/units.h"

#define WEB_MAX_CONNECTIONS 128

#define NAMES(...) ((const char *const[]){ __VA_ARGS__, NULL })

struct web_server {
	struct web_settings settings;
	struct archive *archive, *all;
	struct MHD_Daemon *daemon;
	struct silence_watch *silence;
	struct access access;
	char *certificate, *key;
	struct client_trust trust;
	int log_fd; /* -1 for standard error */
	sem_t query_slots;
	atomic_ulong request_count;
	atomic_bool stopping;
};

struct web_request {
	struct web_server *server;
	struct MHD_Connection *connection;
	const struct web_route *route;
	const char *path;
	int socket;
	bool takes_list; /* as its body */
	char *body;	 /* terminated */
	size_t body_length;
	struct identity identity;
	struct time_reading times;
	char *expression; /* with its times settled, if they are not in this machine's zone */
	bool holds_slot;
	struct download *download;

	/* For the log. */
	unsigned long number; /* 0 until the request is logged */
	uint64_t started_ns;
	unsigned int status;
	uint64_t packets_sent;

	struct error error;
	const char *faulty_parameter;
	struct expression_error fault; /* in the expression, if its message is set */
};

/* routes.c: libmicrohttpd's callbacks. */
enum MHD_Result web_handle(void *server, struct MHD_Connection *connection, const char *path,
			   const char *method, const char *version, const char *upload,
			   size_t *upload_size, void **context);
void web_finish(void *server, struct MHD_Connection *connection, void **context,
		enum MHD_RequestTerminationCode outcome);

/* request.c */
const char *request_header(const struct web_request *request, const char *name);
/* NULL if it is absent or empty. */
const char *request_parameter(const struct web_request *request, const char *name);
/* Names the parameter in the message and the answer, unless `status` is 0. Returns `status`. */
int request_blame(struct web_request *request, const char *parameter, int status);
/* Each leaves the value alone if the parameter is absent. */
int request_number(struct web_request *request, const char *name, uint64_t most, uint64_t *number);
int request_choice(struct web_request *request, const char *name, const char *const *choices,
		   unsigned int *choice);
int request_archive(struct web_request *request, struct archive **archive);
/* Reads which packets are meant, and of which archive, then waits briefly for a turn to ask. */
int request_query(struct web_request *request, const char *expression, struct archive_query *query,
		  struct archive **archive);
/* Adds to a report what there is to say of how the request was understood. */
void request_add_remark(const struct web_request *request, json_t *report);
void request_release_slot(struct web_request *request);

/* reply.c. Each takes over the response or JSON it is given, which is NULL if memory ran out. */
int web_reply(struct web_request *request, unsigned int status, const char *type,
	      struct MHD_Response *response);
int web_reply_json(struct web_request *request, unsigned int status, json_t *json);
int web_reply_error(struct web_request *request, int cause);

/* log.c. A query whose start cannot be logged must not run. */
int web_log_start(struct web_request *request, const char *method, const char *const *parameters);
void web_log_end(const struct web_request *request, bool delivered);

/* questions.c */
int serve_status(struct web_request *request);
int serve_count(struct web_request *request);
int serve_flows(struct web_request *request);
int serve_top(struct web_request *request);
int serve_timeline(struct web_request *request);
int serve_stream_list(struct web_request *request);
int serve_stream_setting(struct web_request *request);
int serve_stream_removal(struct web_request *request);

/* conversation.c */
int serve_conversation(struct web_request *request);

/* headers.c */
int serve_headers(struct web_request *request);

/* packets.c */
int serve_packets(struct web_request *request);
int serve_stenographer(struct web_request *request);
void download_close(struct download *download);

#define STREAMS_PATH "/api/v1/streams"

/* page_files.c, which embed-page generates. The list ends with a NULL name. */
struct page_file {
	const char *name;
	const unsigned char *bytes;
	size_t size;
};

extern const struct page_file page_files[];
