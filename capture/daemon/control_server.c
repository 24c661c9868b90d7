#include "capture/daemon/control_server.h"

#include <errno.h>
#include <libgen.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "capture/control/control.h"
#include "capture/daemon/privileges.h"

/* This bounds the memory that queries take. Further clients wait for their turn. */
#define WORKERS 16
#define ACCEPT_RETRY_MS 100

struct control_worker {
	struct recorder_socket *server;
	pthread_t thread;
	int client;
};

struct recorder_socket {
	struct archive *archive;
	struct sockaddr_un address;
	int listener;
	bool bound;
	pthread_mutex_t lock;
	bool stopping;
	struct control_worker workers[WORKERS];
	unsigned int worker_count;
};

/* Returns false once the server is stopping. */
static bool set_client(struct control_worker *worker, int client)
{
	pthread_mutex_lock(&worker->server->lock);
	worker->client = client;

	bool running = !worker->server->stopping;

	pthread_mutex_unlock(&worker->server->lock);
	return running;
}

static void *serve(void *argument)
{
	struct control_worker *worker = argument;
	bool running = true;

	privileges_shed_thread();
	while (running) {
		int client = accept4(worker->server->listener, NULL, NULL, SOCK_CLOEXEC);

		if (set_client(worker, client) && client >= 0)
			archive_control_serve(worker->server->archive, client);
		running = set_client(worker, -1);
		if (client >= 0)
			close(client);
		else if (running)
			poll(NULL, 0, ACCEPT_RETRY_MS);
	}
	return NULL;
}

/* A copy of the volume has the same name for its socket. */
static bool is_in_use(const struct sockaddr_un *address)
{
	int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	bool answered = probe >= 0 && connect(probe, (const void *)address, sizeof(*address)) == 0;

	if (probe >= 0)
		close(probe);
	return answered;
}

static int listen_privately(struct recorder_socket *server)
{
	char folder[sizeof(server->address.sun_path)];

	memcpy(folder, server->address.sun_path, sizeof(folder));
	if (mkdir(dirname(folder), 0755) && errno != EEXIST)
		return -errno;
	if (is_in_use(&server->address))
		return -EADDRINUSE;
	unlink(server->address.sun_path);
	server->listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	/* On Linux the file takes the socket's mode, so it is never open to others. */
	if (server->listener < 0 || fchmod(server->listener, 0600) ||
	    bind(server->listener, (const void *)&server->address, sizeof(server->address)))
		return -errno;
	server->bound = true;
	return listen(server->listener, SOMAXCONN) ? -errno : 0;
}

int control_server_open(const uint8_t uuid[16], struct archive *archive,
			struct recorder_socket **server, struct error *error)
{
	struct recorder_socket *created = calloc(1, sizeof(*created));

	if (!created)
		return error_set(error, -ENOMEM, "out of memory");
	created->archive = archive;
	created->address.sun_family = AF_UNIX;
	created->listener = -1;
	pthread_mutex_init(&created->lock, NULL);

	int result = archive_control_path(uuid, created->address.sun_path);

	if (!result)
		result = listen_privately(created);
	if (result) {
		error_set(error, result, "cannot listen on %.107s: %s", created->address.sun_path,
			  strerror(-result));
		control_server_stop(created);
		return result;
	}
	*server = created;
	return 0;
}

int control_server_start(struct recorder_socket *server, struct error *error)
{
	for (; server->worker_count < WORKERS; server->worker_count++) {
		struct control_worker *worker = &server->workers[server->worker_count];

		*worker = (struct control_worker){ .server = server, .client = -1 };

		int result = -pthread_create(&worker->thread, NULL, serve, worker);

		if (result)
			return error_set(error, result, "cannot start a thread: %s",
					 strerror(-result));
	}
	return 0;
}

void control_server_stop(struct recorder_socket *server)
{
	if (!server)
		return;
	/* Without root this may fail. Clients know a socket that nobody listens on. */
	if (server->bound)
		unlink(server->address.sun_path);
	pthread_mutex_lock(&server->lock);
	server->stopping = true;
	if (server->listener >= 0)
		shutdown(server->listener, SHUT_RDWR);
	for (unsigned int i = 0; i < server->worker_count; i++)
		if (server->workers[i].client >= 0)
			shutdown(server->workers[i].client, SHUT_RDWR);
	pthread_mutex_unlock(&server->lock);
	for (unsigned int i = 0; i < server->worker_count; i++)
		pthread_join(server->workers[i].thread, NULL);
	if (server->listener >= 0)
		close(server->listener);
	pthread_mutex_destroy(&server->lock);
	free(server);
}
