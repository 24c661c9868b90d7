#include "target/plugin/control/server.h"

#include "common/clock.h"
#include "target/admin/operation.h"
#include "target/plugin/lun/refusal.h"
#include "target/plugin/lun/served_cache.h"
#include "target/plugin/lun/trace.h"

#define MAX_CLIENTS 64
/* How often progress and trace records are sent, while there are clients. */
#define TICK_NS (100 * NS_PER_MS)

enum client_state {
	CLIENT_READING,
	CLIENT_WORKING,
	CLIENT_TRACING,
	CLIENT_ANSWERED,
};

struct admin_server {
	struct served_cache served;
	struct control_listener listener;
	struct timer ticker;
	struct list_head clients;
	unsigned int client_count;
	const struct client *replacer; /* whose `replace` is running, if any */
};

struct client {
	struct list_head link;
	struct admin_server *server;
	enum client_state state;
	int descriptor; /* -1 once it has hung up, which does not stop its operation */
	struct send_buffer output;

	struct operation *operation;
	bool holds_cache, only_reads;
	struct deferred watcher;
	struct tracer tracer;

	size_t input_length;
	char input[ADMIN_REQUEST_LIMIT];
};

static void hang_up(struct client *client)
{
	struct admin_server *server = client->server;

	if (client->descriptor >= 0) {
		tgt_event_del(client->descriptor);
		close(client->descriptor);
		client->descriptor = -1;
	}
	if (client->state == CLIENT_WORKING)
		return;
	if (client->state == CLIENT_TRACING)
		tracer_stop(&client->tracer);
	if (client->holds_cache)
		shared_cache_release(server->served.shared);
	if (!--server->client_count)
		timer_stop(&server->ticker);
	list_del(&client->link);
	send_buffer_release(&client->output);
	free(client);
}

/* May free the client. */
static void send_output(struct client *client)
{
	if (client->descriptor < 0 ||
	    !send_buffer_send(&client->output, client->descriptor, NULL, 0) ||
	    (client->state == CLIENT_ANSWERED && !send_buffer_length(&client->output)))
		hang_up(client);
	else
		tgt_event_modify(client->descriptor,
				 (client->state == CLIENT_ANSWERED ? 0 : EPOLLIN) |
					 (send_buffer_length(&client->output) ? EPOLLOUT : 0));
}

static void add_line(struct client *client, json_t *message)
{
	char *text = json_dumps(message, JSON_COMPACT);

	if (text && send_buffer_add(&client->output, text, strlen(text)))
		send_buffer_add(&client->output, "\n", 1);
	free(text);
	json_decref(message);
}

static void refuse(struct client *client, const char *message)
{
	add_line(client, json_pack("{s:o}", "error", admin_string(message)));
	client->state = CLIENT_ANSWERED;
}

/* The engine knows neither of these. */
static void add_plugin_status(json_t *result, const struct shared_cache *shared)
{
	json_object_set_new(result, "refused_luns", refusals_describe(shared));
	if (shared_cache_stands_in(shared))
		json_object_set_new(result, "open_error", admin_string(shared->open_error.message));
}

static void step_operation(struct deferred *watcher)
{
	struct client *client = container_of(watcher, struct client, watcher);
	struct admin_server *server = client->server;
	json_t *answer = operation_step(client->operation);

	if (!answer)
		return;
	deferred_cancel(watcher);
	if (server->replacer == client) {
		served_cache_end_replacement(&server->served);
		server->replacer = NULL;
	}
	client->state = CLIENT_ANSWERED;
	add_plugin_status(json_object_get(answer, "result"), server->served.shared);
	if (!client->only_reads)
		refusals_retry_now(server->served.shared);
	add_line(client, answer);
	send_output(client);
}

static void start_trace(struct client *client, const struct admin_request *request)
{
	struct shared_cache *shared = client->server->served.shared;
	const struct volume *only =
		request->disk ? cache_find_volume(shared->cache, request->disk) : NULL;

	if (request->disk && !only) {
		refuse(client, "that is not a disk of this cache; 'dssadm stats' lists them");
		return;
	}
	add_line(client, json_pack("{s:{}}", "result"));
	tracer_start(&client->tracer, shared, &client->output, only);
	client->state = CLIENT_TRACING;
}

static void start_operation(struct client *client, struct admin_request *request)
{
	struct admin_server *server = client->server;

	client->only_reads = request->command == ADMIN_STATS;
	client->operation = operation_create(&server->served.admin, request);
	if (!client->operation) {
		refuse(client, "tgtd is out of memory");
		return;
	}
	client->state = CLIENT_WORKING;
	if (request->command == ADMIN_REPLACE)
		server->replacer = client;
	client->holds_cache = true;
	shared_cache_watch(shared_cache_hold(server->served.shared), &client->watcher);
}

static void take_request(struct client *client, size_t length)
{
	struct admin_request request;
	struct error error;

	if (admin_request_parse(&request, client->input, length, &error)) {
		refuse(client, error.message);
		return;
	}
	if (request.command == ADMIN_TRACE) {
		start_trace(client, &request);
	} else if (request.command != ADMIN_STATS && client->server->replacer) {
		refuse(client, "the cache is being replaced; wait for that to end");
	} else {
		start_operation(client, &request);
		return;
	}
	admin_request_release(&request);
}

/* False once the client is gone. One that traces ends its side to say that it has enough. */
static bool receive(struct client *client)
{
	size_t start = client->state == CLIENT_READING ? client->input_length : 0;
	ssize_t count =
		read(client->descriptor, client->input + start, sizeof(client->input) - start);

	if (count < 0)
		return errno == EAGAIN || errno == EINTR;
	if (client->state == CLIENT_TRACING && !count) {
		tracer_catch_up(&client->tracer);
		tracer_stop(&client->tracer);
		client->state = CLIENT_ANSWERED;
		return true;
	}
	if (client->state != CLIENT_READING || !count)
		return count > 0;
	client->input_length += count;

	const char *end = memchr(client->input + start, '\n', count);

	if (end)
		take_request(client, end - client->input);
	else if (client->input_length == sizeof(client->input))
		refuse(client, "the request is too long");
	return true;
}

static void client_ready(int descriptor, int events, void *context)
{
	struct client *client = context;

	(void)descriptor;
	if ((events & ~EPOLLOUT) && !receive(client))
		hang_up(client);
	else
		send_output(client);
}

static void tick(struct timer *ticker)
{
	struct admin_server *server = container_of(ticker, struct admin_server, ticker);
	struct client *client, *next;
	uint64_t done, total;

	list_for_each_entry_safe(client, next, &server->clients, link)
	{
		if (client->state == CLIENT_WORKING && !send_buffer_length(&client->output)) {
			operation_progress(client->operation, &done, &total);
			add_line(client, json_pack("{s:[II]}", "progress", (json_int_t)done,
						   (json_int_t)total));
		}
		if (client->state == CLIENT_TRACING)
			tracer_catch_up(&client->tracer);
		/* A replacement also waits for another cache, which does not wake this one. */
		if (server->replacer == client)
			shared_cache_wake(server->served.shared);
		send_output(client);
	}
}

static void accept_client(int listening, int events, void *context)
{
	struct admin_server *server = context;
	int descriptor = control_accept(&server->listener);
	struct client *client;

	(void)listening;
	(void)events;
	if (descriptor < 0)
		return;
	client = server->client_count < MAX_CLIENTS ? calloc(1, sizeof(*client)) : NULL;
	if (!client || tgt_event_add(descriptor, EPOLLIN, client_ready, client)) {
		free(client);
		close(descriptor);
		return;
	}
	client->server = server;
	client->descriptor = descriptor;
	deferred_init(&client->watcher, step_operation);
	list_add_tail(&client->link, &server->clients);
	if (!server->client_count++ && !timer_start(&server->ticker, TICK_NS, tick))
		hang_up(client);
}

/* No operation is running by then, since each holds the cache open. */
static void server_stop(struct admin_server *server)
{
	struct client *client, *next;

	list_for_each_entry_safe(client, next, &server->clients, link)
	{
		send_buffer_send(&client->output, client->descriptor, NULL, 0);
		hang_up(client);
	}
	tgt_event_del(server->listener.descriptor);
	control_unlisten(&server->listener);
	free(server);
}

static struct admin_server *server_start(struct shared_cache *shared, struct error *error)
{
	struct admin_server *server = calloc(1, sizeof(*server));

	error_set(error, 0, "tgtd is out of memory or descriptors");
	if (!server ||
	    control_listen(&server->listener, shared_cache_stands_in(shared) ? NULL : shared->path,
			   shared->keys.keys[0], error)) {
		free(server);
		return NULL;
	}
	served_cache_init(&server->served, shared);
	INIT_LIST_HEAD(&server->clients);
	server->ticker.repeats = true;
	if (!tgt_event_add(server->listener.descriptor, EPOLLIN, accept_client, server))
		return server;
	server_stop(server);
	return NULL;
}

static void server_rename(struct admin_server *server)
{
	control_rename(&server->listener, &server->served.shared->keys);
}

const struct cache_service admin_service = { .start = server_start,
					     .keys_changed = server_rename,
					     .stop = server_stop };
