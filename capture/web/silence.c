#include "capture/web/silence.h"

#include <errno.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "common/clock.h"

/* So a client is dropped at most this part of the timeout late. */
#define LOOKS_PER_TIMEOUT 8
#define PAUSED UINT64_MAX

struct client {
	LIST_ENTRY(client) link;
	struct silence_watch *watch;
	int socket;
	uint64_t bytes; /* that it had sent or acknowledged at the last look */
	uint64_t deadline_ns;
};

struct silence_watch {
	uint64_t timeout_ns;
	pthread_t thread;
	sem_t stop;
	pthread_mutex_t lock; /* of the list and its clients */
	LIST_HEAD(, client) clients;
};

static void look_at(struct client *client, uint64_t now)
{
	struct tcp_info info = { 0 };

	if (client->deadline_ns == PAUSED)
		return;
	getsockopt(client->socket, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof(info) });

	uint64_t bytes = info.tcpi_bytes_received + info.tcpi_bytes_acked;

	if (bytes != client->bytes)
		client->deadline_ns = now + client->watch->timeout_ns;
	else if (now >= client->deadline_ns)
		shutdown(client->socket, SHUT_RDWR); /* its thread wakes, and closes it */
	client->bytes = bytes;
}

static void *run(void *context)
{
	struct silence_watch *watch = context;
	struct timespec wake;

	do {
		struct client *client;

		pthread_mutex_lock(&watch->lock);

		uint64_t now = clock_monotonic_ns();
		uint64_t next = now + watch->timeout_ns / LOOKS_PER_TIMEOUT;

		LIST_FOREACH(client, &watch->clients, link)
			look_at(client, now);
		pthread_mutex_unlock(&watch->lock);
		wake = (struct timespec){ next / NS_PER_SECOND, next % NS_PER_SECOND };
	} while (sem_clockwait(&watch->stop, CLOCK_MONOTONIC, &wake));
	return NULL;
}

int silence_watch_start(unsigned int timeout_seconds, struct silence_watch **watch)
{
	struct silence_watch *created = malloc(sizeof(*created));

	if (!created)
		return -ENOMEM;
	*created = (struct silence_watch){ .timeout_ns = timeout_seconds * NS_PER_SECOND,
					   .lock = PTHREAD_MUTEX_INITIALIZER };
	sem_init(&created->stop, 0, 0);

	int status = -pthread_create(&created->thread, NULL, run, created);

	if (status)
		free(created);
	else
		*watch = created;
	return status;
}

void silence_watch_stop(struct silence_watch *watch)
{
	if (!watch)
		return;
	sem_post(&watch->stop);
	pthread_join(watch->thread, NULL);
	sem_destroy(&watch->stop);
	free(watch);
}

static struct client *add_client(struct silence_watch *watch, int socket)
{
	struct client *client = malloc(sizeof(*client));

	if (!client) {
		shutdown(socket, SHUT_RDWR);
		return NULL;
	}
	*client = (struct client){ .watch = watch,
				   .socket = socket,
				   .deadline_ns = clock_monotonic_ns() + watch->timeout_ns };
	LIST_INSERT_HEAD(&watch->clients, client, link);
	return client;
}

/* The library closes a socket only after this has been told, so its number is never stale. */
void silence_notify(void *context, struct MHD_Connection *connection, void **client_context,
		    enum MHD_ConnectionNotificationCode event)
{
	struct silence_watch *watch = context;
	struct client *client = *client_context;
	int socket =
		MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;

	pthread_mutex_lock(&watch->lock);
	if (event == MHD_CONNECTION_NOTIFY_STARTED) {
		*client_context = add_client(watch, socket);
	} else if (client) {
		LIST_REMOVE(client, link);
		free(client);
	}
	pthread_mutex_unlock(&watch->lock);
}

static void set_paused(struct MHD_Connection *connection, bool paused)
{
	struct client *client =
		MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)
			->socket_context;

	if (!client)
		return;
	pthread_mutex_lock(&client->watch->lock);
	client->deadline_ns = paused ? PAUSED : clock_monotonic_ns() + client->watch->timeout_ns;
	pthread_mutex_unlock(&client->watch->lock);
}

void silence_pause(struct MHD_Connection *connection)
{
	set_paused(connection, true);
}

void silence_resume(struct MHD_Connection *connection)
{
	set_paused(connection, false);
}
