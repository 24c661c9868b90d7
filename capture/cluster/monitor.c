#include "capture/cluster/monitor.h"

#include <errno.h>
#include <unistd.h>

#include "capture/cluster/peers.h"
#include "capture/cluster/publisher.h"
#include "capture/cluster/responder.h"
#include "capture/cluster/thread.h"
#include "common/cli.h"

#define RETRY_MS 1000
/* After the server has lost its roster, every monitor that runs is back within this time. */
#define REBUILDING_MS 6000
/* Only a new link shows whether a subject that was refused has been permitted since. */
#define REFUSED_RETRY_MS 30000
#define SHUTDOWN_MS 2000

/* When the streams were made. A change means that the server has lost what they held. */
struct epoch {
	int64_t roster, summaries;
};

struct cluster_monitor {
	struct cluster_settings settings;
	natsOptions *options;
	struct thread thread;

	/* The thread's own. */
	struct publisher publisher;
	struct peers peers;
	struct epoch epoch;
	bool roster_was_lost;
	int64_t joined_ms, rebuilding_until_ms;

	/* The thread changes these with the lock held. */
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct nats_link link;
	struct index_node *index_node;
	struct responder *responder;
	struct error problem;
	uint64_t summaries_sent, bytes_sent;
	bool joined, stopping, stopped;
};

/* Logs each new problem once, and its end. */
static void note_outcome(struct cluster_monitor *monitor, int result, const struct error *error)
{
	const char *message = result ? error->message : "";
	bool is_news;

	pthread_mutex_lock(&monitor->lock);
	is_news = !monitor->stopping && strcmp(monitor->problem.message, message) != 0;
	error_set(&monitor->problem, 0, "%s", message);
	monitor->summaries_sent = monitor->publisher.summaries_sent;
	monitor->bytes_sent = monitor->publisher.bytes_sent;
	pthread_mutex_unlock(&monitor->lock);
	if (is_news && result)
		cli_warn("%s (capture goes on)", message);
	else if (is_news)
		cli_warn("%s: summaries are up to date", monitor->settings.servers);
}

/* Returns false if the monitor is to stop. */
static bool rest_until(struct cluster_monitor *monitor, int64_t deadline_ms)
{
	bool stopping;

	pthread_mutex_lock(&monitor->lock);
	while (!monitor->stopping && link_clock_ms() < deadline_ms)
		thread_wait_until(&monitor->changed, &monitor->lock, deadline_ms);
	stopping = monitor->stopping;
	pthread_mutex_unlock(&monitor->lock);
	return !stopping;
}

static int read_epoch(struct cluster_monitor *monitor, struct epoch *epoch,
		      jsStreamInfo **summaries, struct error *error)
{
	jsStreamInfo *roster;
	int result = store_describe(&monitor->link, ROSTER_STREAM, NULL, &roster, error);

	*summaries = NULL;
	if (!result)
		result = store_describe(&monitor->link,
					subject_stream_name(monitor->settings.group).text, NULL,
					summaries, error);
	if (!result)
		*epoch = (struct epoch){ roster->Created, (*summaries)->Created };
	jsStreamInfo_Destroy(roster);
	return result;
}

static int start_serving(struct cluster_monitor *monitor, struct error *error)
{
	const struct monitor_name *name = &monitor->publisher.name;
	int result;

	pthread_mutex_lock(&monitor->lock);
	result = index_node_start(&monitor->link, name, &monitor->index_node, error);
	result = result
			 ?: responder_start(&monitor->link, name, monitor->publisher.archive,
					    &monitor->responder, error);
	monitor->joined = !result;
	pthread_mutex_unlock(&monitor->lock);
	return result;
}

static int join(struct cluster_monitor *monitor, struct error *error)
{
	int64_t known_roster = monitor->epoch.roster;
	jsStreamInfo *summaries = NULL;
	struct nats_link link;
	int result = link_open(&link, &monitor->settings, monitor->options, error);

	if (result)
		return result;
	pthread_mutex_lock(&monitor->lock);
	monitor->link = link;
	pthread_mutex_unlock(&monitor->lock);
	result = store_create(&monitor->link, monitor->settings.group, error);
	result = result ?: read_epoch(monitor, &monitor->epoch, &summaries, error);
	jsStreamInfo_Destroy(summaries);
	if (known_roster && known_roster != monitor->epoch.roster) {
		monitor->roster_was_lost = true;
		monitor->rebuilding_until_ms = link_clock_ms() + REBUILDING_MS;
		monitor->publisher.heartbeat.flags |= HEARTBEAT_REBUILDING;
	}
	result = result
			 ?: peers_join(&monitor->peers, &monitor->link, monitor->roster_was_lost,
				       error);
	if (result)
		return result;
	monitor->roster_was_lost = false;
	monitor->joined_ms = link_clock_ms();
	result = start_serving(monitor, error);
	return result ?: publisher_join(&monitor->publisher, &monitor->link, error);
}

/*
 * Fails when the link is of no more use. Other trouble, such as a JetStream that is full or is
 * electing a leader, is only noted, so that queries are still answered.
 */
static int take_turn(struct cluster_monitor *monitor, struct error *error)
{
	jsStreamInfo *summaries;
	struct epoch epoch;
	int result = peers_update(&monitor->peers, error);

	if (result)
		return result;
	result = read_epoch(monitor, &epoch, &summaries, error);
	if (result == -ENOENT || (!result && memcmp(&epoch, &monitor->epoch, sizeof(epoch)) != 0)) {
		jsStreamInfo_Destroy(summaries);
		return error_set(error, -ESTALE, "%s: the server has lost a JetStream stream",
				 monitor->settings.servers);
	}
	if (link_clock_ms() >= monitor->rebuilding_until_ms)
		monitor->publisher.heartbeat.flags &= ~HEARTBEAT_REBUILDING;
	if (!result) {
		int heartbeat_result;

		peers_assign(&monitor->peers, monitor->index_node);
		result = publisher_update(&monitor->publisher, summaries, error);
		heartbeat_result = publisher_heartbeat(&monitor->publisher, result ? NULL : error);
		result = result ?: heartbeat_result;
	}
	jsStreamInfo_Destroy(summaries);
	if (result && !link_is_up(&monitor->link))
		return result;
	if (link_check_permissions(&monitor->link, error)) {
		result = error_prefix(error, -EACCES, "%s", monitor->settings.servers);
		if (link_clock_ms() - monitor->joined_ms >= REFUSED_RETRY_MS &&
		    !responder_running(monitor->responder))
			return result;
	}
	note_outcome(monitor, result, error);
	return 0;
}

static void leave(struct cluster_monitor *monitor)
{
	struct index_node *index_node = monitor->index_node;
	struct responder *responder = monitor->responder;

	pthread_mutex_lock(&monitor->lock);
	monitor->joined = false;
	monitor->index_node = NULL;
	monitor->responder = NULL;
	pthread_mutex_unlock(&monitor->lock);
	link_break(&monitor->link);
	responder_stop(responder);
	index_node_stop(index_node);
	peers_leave(&monitor->peers);
	pthread_mutex_lock(&monitor->lock);
	link_close(&monitor->link);
	pthread_mutex_unlock(&monitor->lock);
}

static void take_part(void *context)
{
	struct cluster_monitor *monitor = context;

	do {
		struct error error;
		int result = join(monitor, &error);

		while (!result && !(result = take_turn(monitor, &error)))
			if (!rest_until(monitor, link_clock_ms() + HEARTBEAT_PERIOD_MS))
				break;
		if (result) {
			note_outcome(monitor, result, &error);
		} else {
			monitor->publisher.heartbeat.flags = HEARTBEAT_STOPPED;
			publisher_heartbeat(&monitor->publisher, NULL);
		}
		leave(monitor);
	} while (rest_until(monitor, link_clock_ms() + RETRY_MS));
	pthread_mutex_lock(&monitor->lock);
	monitor->stopped = true;
	pthread_cond_broadcast(&monitor->changed);
	pthread_mutex_unlock(&monitor->lock);
}

static int fill_in_defaults(struct cluster_settings *settings, struct error *error)
{
	/* systemd names a service's CacheDirectory= in the first. */
	const char *directory = getenv("CACHE_DIRECTORY") ?: getenv("TMPDIR") ?: "/var/tmp";

	if (!*settings->index_directory)
		snprintf(settings->index_directory, CLUSTER_TEXT_SIZE, "%s", directory);
	if (!*settings->node && (gethostname(settings->node, CLUSTER_NAME_SIZE - 1) ||
				 !cluster_name_is_valid(settings->node)))
		return error_set(error, -EINVAL,
				 "the host's name will not do for a monitor; give --node NAME");
	return 0;
}

static void destroy(struct cluster_monitor *monitor)
{
	publisher_free(&monitor->publisher);
	roster_free(&monitor->peers.roster);
	natsOptions_Destroy(monitor->options);
	pthread_cond_destroy(&monitor->changed);
	pthread_mutex_destroy(&monitor->lock);
	free(monitor);
}

int cluster_monitor_check(const struct cluster_settings *settings, struct error *error)
{
	struct cluster_settings filled = *settings;
	natsOptions *options = NULL;
	int result;

	if (!*settings->servers && *settings->node)
		return error_set(error, -EINVAL,
				 "--node names a monitor in a cluster; add --nats URL");
	if (!*settings->servers)
		return 0;
	result = fill_in_defaults(&filled, error) ?: link_prepare(&filled, &options, error);
	natsOptions_Destroy(options);
	return result;
}

int cluster_monitor_start(const struct cluster_settings *settings, struct archive *archive,
			  struct cluster_monitor **monitor, struct error *error)
{
	struct cluster_monitor *made;
	int result;

	*monitor = NULL;
	if (!*settings->servers)
		return cluster_monitor_check(settings, error);
	made = calloc(1, sizeof(*made));
	if (!made)
		return error_set(error, -ENOMEM, "out of memory for the cluster");
	made->settings = *settings;
	pthread_mutex_init(&made->lock, NULL);
	pthread_cond_init(&made->changed, NULL);
	result = fill_in_defaults(&made->settings, error);
	memcpy(made->peers.self.group, made->settings.group, CLUSTER_NAME_SIZE);
	memcpy(made->peers.self.node, made->settings.node, CLUSTER_NAME_SIZE);
	made->peers.started = (int64_t)clock_realtime_ns();
	made->publisher = (struct publisher){ .archive = archive,
					      .name = made->peers.self,
					      .heartbeat.started = made->peers.started };
	result = result ?: link_prepare(&made->settings, &made->options, error);
	result = result ?: thread_start(&made->thread, take_part, made, error);
	if (result)
		destroy(made);
	else
		*monitor = made;
	return result;
}

json_t *cluster_monitor_status(struct cluster_monitor *monitor)
{
	json_t *status;

	if (!monitor)
		return json_null();
	pthread_mutex_lock(&monitor->lock);
	status = json_pack(
		"{ss ss ss sb so sI sI so so}", "servers", monitor->settings.servers, "node",
		monitor->settings.node, "group", monitor->settings.group, "connected",
		monitor->joined, "problem", json_of_message(monitor->problem.message),
		"summaries_sent", (json_int_t)monitor->summaries_sent, "summary_bytes_sent",
		(json_int_t)monitor->bytes_sent, "queries",
		monitor->joined ? responder_status(monitor->responder) : json_null(), "index",
		monitor->joined ? index_node_status(monitor->index_node) : json_null());
	pthread_mutex_unlock(&monitor->lock);
	return status;
}

void cluster_monitor_stop(struct cluster_monitor *monitor)
{
	int64_t deadline = link_clock_ms() + SHUTDOWN_MS;

	if (!monitor)
		return;
	pthread_mutex_lock(&monitor->lock);
	monitor->stopping = true;
	pthread_cond_broadcast(&monitor->changed);
	while (!monitor->stopped) {
		/* A long catch-up or a server that hangs must not hold up the recorder's exit. */
		if (link_clock_ms() >= deadline) {
			link_break(&monitor->link);
			deadline = link_clock_ms() + SHUTDOWN_MS;
		}
		thread_wait_until(&monitor->changed, &monitor->lock, deadline);
	}
	pthread_mutex_unlock(&monitor->lock);
	thread_join(&monitor->thread);
	destroy(monitor);
}
