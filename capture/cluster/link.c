#include "capture/cluster/link.h"

#include <errno.h>
#include <unistd.h>

#include "common/macros.h"

#define MOST_SERVERS 64
#define COMPLAINT_SIZE 256
#define PINGS_BEFORE_GIVING_UP 2

/* The library puts the file and line of its source before each message. */
static const char *library_message(natsStatus status)
{
	natsStatus last;
	const char *text = nats_GetLastError(&last);
	const char *cause = text ? strstr(text, "): ") : NULL;

	return last == status && cause ? cause + 3 : natsStatus_GetText(status);
}

static const char *advice(natsStatus status)
{
	switch (status) {
	case NATS_CONNECTION_AUTH_FAILED:
	case NATS_NOT_PERMITTED:
		return "; check the user, password, token or credentials";
	case NATS_SSL_ERROR:
		return "; check the CA, the server's host name and the client certificate";
	case NATS_SECURE_CONNECTION_WANTED:
		return "; the server offers no TLS";
	case NATS_NO_RESPONDERS:
		return "; run nats-server with --jetstream";
	case NATS_NO_SERVER:
		return "; check the URL and that nats-server runs";
	case NATS_MAX_PAYLOAD:
		return "; raise max_payload in the server's configuration";
	default:
		return "";
	}
}

/* The server says what it dislikes apart from any answer, and the library keeps the last. */
static void read_complaint(const struct nats_link *link, char text[COMPLAINT_SIZE])
{
	const char *last = "";

	if (link->connection)
		natsConnection_GetLastError(link->connection, &last);
	snprintf(text, COMPLAINT_SIZE, "%.*s", COMPLAINT_SIZE - 1, last);
}

int link_check_permissions(const struct nats_link *link, struct error *error)
{
	char complaint[COMPLAINT_SIZE];

	read_complaint(link, complaint);
	if (!strcasestr(complaint, "permissions violation"))
		return 0;
	return error_set(error, -EACCES,
			 "NATS says '%s'; allow that subject in this user's permissions",
			 complaint);
}

int link_failure(const struct nats_link *link, natsStatus status, const char *doing,
		 struct error *error)
{
	const char *servers = link->settings->servers;
	int code = status == NATS_TIMEOUT ? -ETIMEDOUT : -EIO;
	char complaint[COMPLAINT_SIZE];

	if (link->connection && !link_is_up(link)) {
		read_complaint(link, complaint);
		return error_set(error, -ENOTCONN, "%s: cannot %s: the connection was lost%s%s",
				 servers, doing, *complaint ? ": " : "", complaint);
	}
	/* What is not permitted is dropped, so it shows as silence. */
	if (status == NATS_TIMEOUT && link_check_permissions(link, error))
		return error_prefix(error, code, "%s: cannot %s", servers, doing);
	return error_set(error, code, "%s: cannot %s: %s%s", servers, doing,
			 library_message(status), advice(status));
}

static natsStatus set_servers(natsOptions *options, const struct cluster_settings *settings)
{
	const char *servers[MOST_SERVERS];
	char urls[CLUSTER_TEXT_SIZE];
	char *rest = urls;
	int count = 0;

	memcpy(urls, settings->servers, sizeof(urls));
	while (rest && count < MOST_SERVERS)
		servers[count++] = strsep(&rest, ",");
	return natsOptions_SetServers(options, servers, count);
}

/* Without a handler the library prints on standard error. What matters shows in a later call. */
static void ignore_error(natsConnection *connection, natsSubscription *subscription,
			 natsStatus status, void *context)
{
	(void)connection, (void)subscription, (void)status, (void)context;
}

static natsStatus set_behaviour(natsOptions *options, const struct cluster_settings *settings)
{
	natsStatus status = set_servers(options, settings);

	status = status
			 ?: natsOptions_SetName(options,
						*settings->node ? settings->node : "hyperion");
	status = status ?: natsOptions_SetAllowReconnect(options, false);
	status = status ?: natsOptions_SetTimeout(options, settings->timeout_ms);
	status = status ?: natsOptions_SetWriteDeadline(options, settings->timeout_ms);
	status = status ?: natsOptions_SetPingInterval(options, settings->timeout_ms);
	status = status ?: natsOptions_SetMaxPingsOut(options, PINGS_BEFORE_GIVING_UP);
	status = status ?: natsOptions_SetSendAsap(options, true);
	return status ?: natsOptions_SetErrorHandler(options, ignore_error, NULL);
}

static natsStatus give_jwt(char **jwt, char **message, void *context)
{
	const struct cluster_settings *settings = context;

	(void)message;
	*jwt = strdup(settings->jwt);
	return *jwt ? NATS_OK : NATS_NO_MEMORY;
}

static natsStatus sign_nonce(char **message, unsigned char **signature, int *length,
			     const char *nonce, void *context)
{
	const struct cluster_settings *settings = context;

	(void)message;
	return nats_Sign(settings->seed, nonce, signature, length);
}

static natsStatus set_security(natsOptions *options, const struct cluster_settings *settings)
{
	const char *key = *settings->key_file ? settings->key_file : settings->certificate_file;
	natsStatus status = NATS_OK;

	/* Whoever names a certificate expects TLS, whatever the URL's scheme. */
	if (settings->tls || *settings->ca_file || *settings->certificate_file)
		status = natsOptions_SetSecure(options, true);
	if (!status && *settings->ca_file)
		status = natsOptions_LoadCATrustedCertificates(options, settings->ca_file);
	if (!status && *settings->certificate_file)
		status =
			natsOptions_LoadCertificatesChain(options, settings->certificate_file, key);
	if (!status && *settings->user)
		status = natsOptions_SetUserInfo(options, settings->user, settings->password);
	if (!status && *settings->token)
		status = natsOptions_SetToken(options, settings->token);
	if (!status && *settings->jwt)
		status = natsOptions_SetUserCredentialsCallbacks(
			options, give_jwt, (void *)settings, sign_nonce, (void *)settings);
	return status;
}

static int check_settings(const struct cluster_settings *settings, struct error *error)
{
	const char *files[] = { settings->ca_file, settings->certificate_file, settings->key_file };

	if (!*settings->servers)
		return error_set(error, -EINVAL, "no NATS server is named; give --nats URL");
	if (*settings->password && !*settings->user)
		return error_set(error, -EINVAL, "the NATS password needs a user name");
	if (*settings->key_file && !*settings->certificate_file)
		return error_set(error, -EINVAL, "the NATS key needs its certificate");
	for (size_t i = 0; i < ARRAY_LENGTH(files); i++)
		if (*files[i] && access(files[i], R_OK))
			return error_set(error, -EINVAL, "cannot read %s: %s", files[i],
					 strerror(errno));
	return 0;
}

int link_prepare(const struct cluster_settings *settings, natsOptions **options,
		 struct error *error)
{
	int result = check_settings(settings, error);
	natsStatus status;

	*options = NULL;
	if (result)
		return result;
	status = natsOptions_Create(options);
	status = status ?: set_behaviour(*options, settings);
	status = status ?: set_security(*options, settings);
	if (!status)
		return 0;
	result = error_set(error, -EINVAL, "cannot use the NATS settings: %s",
			   library_message(status));
	natsOptions_Destroy(*options);
	*options = NULL;
	return result;
}

int link_open(struct nats_link *link, const struct cluster_settings *settings, natsOptions *options,
	      struct error *error)
{
	jsOptions jetstream_options = { .Wait = settings->timeout_ms };
	natsStatus status;
	int result;

	*link = (struct nats_link){ .settings = settings };
	status = natsConnection_Connect(&link->connection, options);
	if (!status)
		status = natsConnection_JetStream(&link->jetstream, link->connection,
						  &jetstream_options);
	if (!status)
		return 0;
	result = link_failure(link, status, "connect", error);
	link_close(link);
	return result;
}

bool link_is_up(const struct nats_link *link)
{
	return natsConnection_Status(link->connection) == NATS_CONN_STATUS_CONNECTED;
}

void link_break(struct nats_link *link)
{
	natsConnection_Close(link->connection);
}

void link_close(struct nats_link *link)
{
	link_break(link);
	for (size_t i = 0; i < LINK_RETIRED; i++)
		natsSubscription_Destroy(link->retired[i]);
	jsCtx_Destroy(link->jetstream);
	natsConnection_Destroy(link->connection);
	*link = (struct nats_link){ .settings = link->settings };
}

int link_send(struct nats_link *link, const char *subject, const char *reply,
	      const struct message *message, struct error *error)
{
	struct array bytes = { 0 };
	natsStatus status = NATS_NO_MEMORY;

	if (!message_encode(message, &bytes))
		status = reply ? natsConnection_PublishRequest(link->connection, subject, reply,
							       bytes.data, bytes.size)
			       : natsConnection_Publish(link->connection, subject, bytes.data,
							bytes.size);
	array_free(&bytes);
	return status ? link_failure(link, status, "send a message", error) : 0;
}

int link_listen(struct nats_link *link, const char *subject, natsSubscription **subscription,
		struct error *error)
{
	natsInbox *inbox = NULL;
	natsStatus status = subject ? NATS_OK : natsInbox_Create(&inbox);

	*subscription = NULL;
	if (!status)
		status = natsConnection_SubscribeSync(subscription, link->connection,
						      subject ? subject : inbox);
	natsInbox_Destroy(inbox);
	return status ? link_failure(link, status, "subscribe", error) : 0;
}

void link_unlisten(struct nats_link *link, natsSubscription *subscription)
{
	if (!subscription)
		return;
	natsSubscription_Unsubscribe(subscription);

	/* It waits its turn, so that a short-lived link pays for no round trip. */
	unsigned int place = __atomic_fetch_add(&link->retirements, 1, __ATOMIC_RELAXED);
	natsSubscription *earlier = __atomic_exchange_n(&link->retired[place % LINK_RETIRED],
							subscription, __ATOMIC_ACQ_REL);

	/* The reading thread has let go of it once it has read a pong, or has ended. */
	if (earlier && natsConnection_FlushTimeout(link->connection, link->settings->timeout_ms))
		link_break(link);
	natsSubscription_Destroy(earlier);
}

int link_receive(natsSubscription *subscription, int64_t timeout_ms, enum message_kind kind,
		 struct delivery *delivery)
{
	natsStatus status;

	delivery_release(delivery);
	/* Messages dropped in a flood are noticed by whoever expected them. */
	do
		status = natsSubscription_NextMsg(&delivery->raw, subscription, MAX(timeout_ms, 0));
	while (status == NATS_SLOW_CONSUMER);
	if (status == NATS_TIMEOUT)
		return -ETIMEDOUT;
	if (status == NATS_NO_RESPONDERS || (!status && natsMsg_IsNoResponders(delivery->raw)))
		return -ENOENT;
	if (status)
		return -ENOTCONN;
	return message_decode(natsMsg_GetData(delivery->raw), natsMsg_GetDataLength(delivery->raw),
			      kind, &delivery->message);
}

void delivery_release(struct delivery *delivery)
{
	natsMsg_Destroy(delivery->raw);
	delivery->raw = NULL;
}
