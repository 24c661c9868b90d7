/* Starts and stops the server. */
#include "capture/web/server.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "capture/control/control.h"
#include "common/listener.h"

/* Room for the longest expression in a URL, where a byte can take three. */
#define CONNECTION_MEMORY ((size_t)4 * EXPRESSION_MAX_LENGTH)

static bool names_authority(const struct web_settings *settings)
{
	return *settings->client_ca_file && strcmp(settings->client_ca_file, "none") != 0;
}

static int check_settings(const struct web_settings *settings, struct error *error)
{
	if (!*settings->certificate_file != !*settings->key_file)
		return error_set(error, -EINVAL, "TLS needs both web.certificate and web.key");
	if (names_authority(settings) && !*settings->key_file)
		return error_set(error, -EINVAL, "web.client_ca needs web.certificate and web.key");
	if (!*settings->key_file && !settings->plain_http &&
	    !listener_is_loopback(&settings->address))
		return error_set(
			error, -EINVAL,
			"on %s, the token and packets would cross the network unencrypted; "
			"set web.certificate and web.key, or else web.plain_http",
			listener_format((const struct sockaddr *)&settings->address).text);
	return 0;
}

/* Beside the control socket. */
static int choose_token_file(struct web_settings *settings, struct error *error)
{
	char folder[CONTROL_PATH_SIZE];

	if (*settings->token_file)
		return 0;
	if (archive_control_path((const uint8_t[16]){ 0 }, folder))
		return error_set(error, -ENAMETOOLONG, "HYPERION_RUNTIME_DIR is too long");
	*strrchr(folder, '/') = '\0';
	mkdir(folder, 0755);
	snprintf(settings->token_file, sizeof(settings->token_file), "%s/web.token", folder);
	return 0;
}

static int read_pem(const char *path, char **text, struct error *error)
{
	FILE *file = fopen(path, "re");
	size_t size = 0;

	if (!file)
		return error_set(error, -errno, "%s: cannot open: %s", path, strerror(errno));

	bool is_pem = getdelim(text, &size, '\0', file) > 0 && strstr(*text, "-----BEGIN ");

	fclose(file);
	return is_pem ? 0 : error_set(error, -EINVAL, "%s: not a PEM file", path);
}

static int read_certificate(const char *path, char **text, char fingerprint[FINGERPRINT_SIZE],
			    struct error *error)
{
	int status = read_pem(path, text, error);

	if (status || certificate_fingerprint(*text, fingerprint))
		return status;
	return error_set(error, -EINVAL, "%s: not a certificate", path);
}

/*
 * Whoever serves from stenographer's own folder of certificates has its client go on working. An
 * authority that nobody named may have signed much else, so only that one certificate counts.
 */
static void trust_stenographers_client(const char *certificate_file, struct client_trust *trust)
{
	const char *slash = strrchr(certificate_file, '/');
	int folder = slash ? (int)(slash + 1 - certificate_file) : 0;
	char path[PATH_MAX + 16], unused[FINGERPRINT_SIZE];
	char *client = NULL;

	if (strcmp(certificate_file + folder, "server_cert.pem") != 0)
		return;
	snprintf(path, sizeof(path), "%.*sclient_cert.pem", folder, certificate_file);

	int status = read_certificate(path, &client, trust->only_fingerprint, NULL);

	snprintf(path, sizeof(path), "%.*sca_cert.pem", folder, certificate_file);
	if (status || read_certificate(path, &trust->authority, unused, NULL)) {
		free(trust->authority);
		*trust = (struct client_trust){ 0 };
	}
	free(client);
}

static int read_trust(const struct web_settings *settings, struct client_trust *trust,
		      struct error *error)
{
	char unused[FINGERPRINT_SIZE];

	if (names_authority(settings))
		return read_certificate(settings->client_ca_file, &trust->authority, unused, error);
	if (!*settings->client_ca_file)
		trust_stenographers_client(settings->certificate_file, trust);
	return 0;
}

static int read_pems(struct web_server *server, struct error *error)
{
	const struct web_settings *settings = &server->settings;

	if (!*settings->key_file)
		return 0;
	return read_pem(settings->key_file, &server->key, error)
		       ?: read_pem(settings->certificate_file, &server->certificate, error) ?: read_trust(settings, &server->trust, error);
}

static int open_files(struct web_server *server, struct error *error)
{
	struct web_settings *settings = &server->settings;
	int status = choose_token_file(settings, error);

	if (!status)
		status = access_init(&server->access, settings->token_file, settings->tokens_file,
				     error);
	if (!status)
		status = read_pems(server, error);
	if (status || !*settings->log_file)
		return status;
	server->log_fd = open(settings->log_file, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
	if (server->log_fd < 0)
		return error_set(error, -errno, "%s: cannot open: %s", settings->log_file,
				 strerror(errno));
	return 0;
}

/* Leaves %00 as it is, so that it is refused as text instead of cutting a value short. */
static size_t unescape(void *context, struct MHD_Connection *connection, char *text)
{
	(void)context;
	(void)connection;
	return strstr(text, "%00") ? strlen(text) : MHD_http_unescape(text);
}

static int start_daemon(struct web_server *server, bool listens, struct error *error)
{
	const struct MHD_OptionItem tls[] = {
		{ MHD_OPTION_HTTPS_MEM_KEY, 0, server->key },
		{ MHD_OPTION_HTTPS_MEM_CERT, 0, server->certificate },
		{ MHD_OPTION_HTTPS_PRIORITIES, 0, (char[]){ "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1" } },
		{ server->trust.authority ? MHD_OPTION_HTTPS_MEM_TRUST : MHD_OPTION_END, 0,
		  server->trust.authority },
		{ MHD_OPTION_END, 0, NULL },
	};
	unsigned int flags = MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD |
			     MHD_USE_ITC | (server->key ? MHD_USE_TLS : 0) |
			     (listens ? 0 : MHD_USE_NO_LISTEN_SOCKET);

	if (silence_watch_start(server->settings.timeout_seconds, &server->silence))
		return error_set(error, -ENOMEM, "cannot start the web server's thread");

	int fd = listens ? listener_open(&server->settings.address, error) : MHD_INVALID_SOCKET;

	if (listens && fd < 0)
		return fd;

	const struct MHD_OptionItem listener[] = {
		{ MHD_OPTION_LISTEN_SOCKET, fd, NULL },
		{ MHD_OPTION_END, 0, NULL },
	};

	/* clang-format off */
	server->daemon = MHD_start_daemon(flags, 0, NULL, NULL, web_handle, server,
		MHD_OPTION_ARRAY, listens ? listener : listener + 1,
		MHD_OPTION_CONNECTION_LIMIT, WEB_MAX_CONNECTIONS,
		MHD_OPTION_PER_IP_CONNECTION_LIMIT, WEB_MAX_CONNECTIONS * 3 / 4,
		MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_MEMORY,
		MHD_OPTION_NOTIFY_CONNECTION, silence_notify, server->silence,
		MHD_OPTION_NOTIFY_COMPLETED, web_finish, server,
		MHD_OPTION_UNESCAPE_CALLBACK, unescape, NULL,
		MHD_OPTION_ARRAY, server->key ? tls : tls + 4,
		MHD_OPTION_END);
	/* clang-format on */
	if (server->daemon)
		return 0;
	/* The library closes the socket on some failures only, so it is left to the coming exit. */
	if (server->key)
		return error_set(error, -EINVAL,
				 "%s and %s: not a certificate and its unencrypted key",
				 server->settings.certificate_file, server->settings.key_file);
	return error_set(error, -ENOMEM, "cannot start the web server's thread");
}

/* The file, or else the folder in which it would be made. */
static int check_writable(const char *path, struct error *error)
{
	char folder[PATH_MAX];

	snprintf(folder, sizeof(folder), "%s", path);
	if (!eaccess(path, W_OK) || (errno == ENOENT && !eaccess(dirname(folder), W_OK | X_OK)))
		return 0;
	return error_set(error, -errno, "%s: cannot open: %s", path, strerror(errno));
}

int web_check(const struct web_settings *settings, struct error *error)
{
	const char *token_file = settings->token_file;

	if (settings->address.ss_family == AF_UNSPEC)
		return 0;

	struct web_server *trial = malloc(sizeof(*trial));

	if (!trial)
		return error_set(error, -ENOMEM, "out of memory");
	*trial = (struct web_server){ .settings = *settings, .log_fd = -1 };
	sem_init(&trial->query_slots, 0, 0);

	int status = check_settings(settings, error);
	bool has_token = *token_file && !access(token_file, F_OK);

	if (!status && *token_file && !has_token)
		status = check_writable(token_file, error);
	if (!status)
		status = access_init(&trial->access, has_token ? token_file : NULL,
				     settings->tokens_file, error);
	if (!status && *settings->log_file)
		status = check_writable(settings->log_file, error);
	if (!status)
		status = read_pems(trial, error) ?: start_daemon(trial, false, error);
	web_stop(trial);
	return status;
}

int web_start(const struct web_settings *settings, struct archive *archive, struct archive *all,
	      struct web_server **server, struct error *error)
{
	*server = NULL;
	if (settings->address.ss_family == AF_UNSPEC)
		return 0;

	struct web_server *created = malloc(sizeof(*created));

	if (!created)
		return error_set(error, -ENOMEM, "out of memory");
	*created = (struct web_server){
		.settings = *settings, .archive = archive, .all = all, .log_fd = -1
	};
	sem_init(&created->query_slots, 0, settings->max_queries);

	int status = check_settings(settings, error);

	if (!status)
		status = open_files(created, error);
	if (!status)
		status = start_daemon(created, true, error);
	if (status) {
		web_stop(created);
		return status;
	}
	fprintf(stderr, "%s: serving %s://%s/ to holders of the token in %s\n",
		program_invocation_short_name, created->key ? "https" : "http",
		listener_format((struct sockaddr *)&created->settings.address).text,
		created->settings.token_file);
	if (*created->trust.only_fingerprint)
		fprintf(stderr,
			"%s: stenographer's client_cert.pem, beside %s, may use /query; web.client_ca = none forbids that\n",
			program_invocation_short_name, settings->certificate_file);
	*server = created;
	return 0;
}

void web_stop(struct web_server *server)
{
	if (!server)
		return;
	atomic_store(&server->stopping, true);
	if (server->daemon)
		MHD_stop_daemon(server->daemon);
	silence_watch_stop(server->silence);
	if (server->log_fd >= 0)
		close(server->log_fd);
	sem_destroy(&server->query_slots);
	access_free(&server->access);
	free(server->trust.authority);
	free(server->certificate);
	free(server->key);
	free(server);
}
