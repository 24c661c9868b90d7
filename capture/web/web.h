/*
 * The HTTP API and the web page, served from threads of their own inside the recorder.
 * Nothing that comes from the archive is sent without a token or a client certificate, and every
 * such request is logged.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/socket.h>

#include "capture/query/archive.h"

/* Flat, so it can be copied. An empty string is a setting that was not given. */
struct web_settings {
	struct sockaddr_storage address; /* AF_UNSPEC leaves the server off */
	char token_file[PATH_MAX];
	char tokens_file[PATH_MAX];
	char client_ca_file[PATH_MAX]; /* or "none" */
	char certificate_file[PATH_MAX];
	char key_file[PATH_MAX];
	char log_file[PATH_MAX];
	unsigned int max_queries;
	unsigned int timeout_seconds; /* of a client's silence */
	bool read_only;
	bool plain_http; /* allowed beyond loopback */
};

struct web_server;

void web_settings_init(struct web_settings *settings);

/*
 * The keys are listen, token_file, tokens, certificate, key, client_ca, plain_http, log,
 * max_queries, timeout and read_only, with '-' or '_'. -ENOENT for any other.
 */
int web_settings_set(struct web_settings *settings, const char *key, const char *value,
		     struct error *error);

/*
 * Opens its files and its port now, so privileges may be dropped afterwards. *server is NULL if
 * the settings leave it off. `all` is every monitor, or NULL. Both archives must outlive it.
 */
int web_start(const struct web_settings *settings, struct archive *archive, struct archive *all,
	      struct web_server **server, struct error *error);

/* Refuses what web_start() would, but for the port. Listens nowhere and makes no file. */
int web_check(const struct web_settings *settings, struct error *error);

/* Cancels the running queries and waits for them. NULL is allowed. */
void web_stop(struct web_server *server);
