#include "capture/daemon/daemon.h"

#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "capture/daemon/control_server.h"
#include "capture/daemon/privileges.h"
#include "capture/daemon/services.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/progress.h"
#include "common/units.h"

#define DROP_WARNING_INTERVAL (60 * NS_PER_SECOND)

struct daemon {
	const struct settings_source *source;
	const struct capture_settings *settings;
	sigset_t signals;
	int64_t started;
	_Atomic uint64_t reloads;
	atomic_bool reload_failed;

	struct streamfs_location location;
	struct interfaces *interfaces;
	struct archive_writer *writer;
	struct archive *archive;
	struct archive_recorder archive_recorder;
	struct status_source status_source;
	struct recorder_socket *control;
	struct services services;

	/* What the log has been told. */
	struct progress progress;
	bool told_offline;
	uint64_t told_outages;
	uint64_t told_drops;
	uint64_t told_drops_ns;
};

static void take_status(void *context, struct daemon_status *status)
{
	struct daemon *daemon = context;
	struct streamfs_writer *volume = archive_writer_volume(daemon->writer);

	status->started = daemon->started;
	status->reloads = daemon->reloads;
	status->reload_failed = daemon->reload_failed;
	streamfs_writer_info(volume, &status->volume);
	streamfs_writer_status(volume, &status->writer);
	status->interface_count = interfaces_status(daemon->interfaces, status->interfaces);
}

static json_t *describe(void *context)
{
	struct daemon *daemon = context;
	struct daemon_status status;

	take_status(daemon, &status);

	json_t *json = status_json(&status);

	services_add_status(&daemon->services, json);
	return json;
}

static int open_archive(struct daemon *daemon, struct error *error)
{
	const struct capture_settings *settings = daemon->settings;
	struct streamfs_writer_status volume;

	daemon->location.count = settings->volume_count;
	for (unsigned int i = 0; i < settings->volume_count; i++)
		daemon->location.paths[i] = settings->volumes[i];

	int result =
		archive_writer_open(&daemon->location, &settings->writer, &daemon->writer, error);

	if (result)
		return result;
	streamfs_writer_status(archive_writer_volume(daemon->writer), &volume);
	if (volume.buffer_size + STREAMFS_MAX_BLOCK_SIZE < settings->writer.buffer_size)
		cli_warn("the buffer holds only %s, an eighth of the volume",
			 units_size(volume.buffer_size).text);
	daemon->archive_recorder = (struct archive_recorder){ describe, daemon };
	daemon->status_source = (struct status_source){ take_status, daemon };
	return archive_attach(daemon->writer, &daemon->archive_recorder, &daemon->archive, error);
}

/* Recording matters more than the socket. */
static void open_control(struct daemon *daemon)
{
	struct streamfs_info info;
	struct error error;

	streamfs_writer_info(archive_writer_volume(daemon->writer), &info);
	if (control_server_open(info.uuid, daemon->archive, &daemon->control, &error))
		cli_warn("%s; queries will see only what is committed, and streams cannot be "
			 "changed. HYPERION_RUNTIME_DIR names another folder",
			 error.message);
}

static void announce(const struct capture_settings *settings, const char *event)
{
	for (unsigned int i = 0; i < settings->interface_count; i++)
		cli_warn("recording %s into stream '%s'", settings->interfaces[i].tap.interface,
			 settings->interfaces[i].tap.stream);
	cli_warn("%s", event);
}

/* Whatever needs root is opened first, and no packet is looked at before root is given up. */
static int start(struct daemon *daemon, struct error *error)
{
	const struct capture_settings *settings = daemon->settings;
	const char *path = daemon->source->path;
	struct run_as identity;
	int result = privileges_resolve(settings->user, &identity, error);

	if (!result)
		result = interfaces_prepare(daemon->interfaces, settings, error);
	if (!result)
		result = open_archive(daemon, error);
	if (result)
		return result;
	open_control(daemon);
	result = services_start(&daemon->services, settings, daemon->archive,
				&daemon->status_source, error);
	if (!result)
		result = privileges_drop(&identity, error);
	if (!result)
		result = interfaces_apply(daemon->interfaces, settings, daemon->writer, error);
	if (!result && daemon->control)
		result = control_server_start(daemon->control, error);
	if (result)
		return result;
	if (path && eaccess(path, R_OK))
		cli_warn("user %u cannot read %s, so a reload will fail", geteuid(), path);
	streamfs_commit(archive_writer_volume(daemon->writer));
	announce(settings, "ready");
	return 0;
}

static void reload(struct daemon *daemon)
{
	struct capture_settings *settings = NULL;
	struct error error;
	int result = settings_load(daemon->source, true, &settings, &error);

	if (!result)
		result = interfaces_prepare(daemon->interfaces, settings, &error);
	if (!result)
		result = interfaces_apply(daemon->interfaces, settings, daemon->writer, &error);
	daemon->reload_failed = result != 0;
	daemon->reloads++;
	if (!result && settings->startup_hash != daemon->settings->startup_hash)
		cli_warn(
			"changes to volume, buffer, commit_interval, query_share, user, [metrics], [web] and [cluster] wait for a restart");
	if (result)
		cli_warn("reload failed, recording goes on: %s", error.message);
	else
		announce(settings, "reloaded");
	free(settings);
}

static void tell_of_volume(struct daemon *daemon, const struct streamfs_writer_status *writer)
{
	bool missed_one = writer->outages != daemon->told_outages;

	if (writer->online == !daemon->told_offline && !missed_one)
		return;
	progress_finish(&daemon->progress);
	if (!writer->online)
		cli_warn("%s; buffering up to %s and trying again", writer->problem.message,
			 units_size(writer->buffer_size).text);
	else
		cli_warn(daemon->told_offline ? "the volume is back"
					      : "the volume was away for a moment, and is back");
	daemon->told_offline = !writer->online;
	daemon->told_outages = writer->outages;
}

static void tell_of_packets(struct daemon *daemon, const struct daemon_status *status)
{
	uint64_t now = clock_monotonic_ns();
	uint64_t packets = 0;
	uint64_t dropped = 0;

	for (unsigned int i = 0; i < status->interface_count; i++) {
		packets += status->interfaces[i].recorder.counters.packets;
		dropped += status_dropped(&status->interfaces[i].recorder.counters);
	}
	if (dropped < daemon->told_drops)
		daemon->told_drops = dropped;
	if (dropped > daemon->told_drops &&
	    (!daemon->told_drops_ns || now - daemon->told_drops_ns >= DROP_WARNING_INTERVAL)) {
		progress_finish(&daemon->progress);
		cli_warn("%s packets were dropped; 'hyperion status' gives the causes",
			 units_count(dropped - daemon->told_drops).text);
		daemon->told_drops = dropped;
		daemon->told_drops_ns = now;
	}
	progress_update(&daemon->progress, packets, 0);
}

/* Returns when told to stop, or when the writer has failed for good. */
static void supervise(struct daemon *daemon)
{
	static const struct timespec interval = { .tv_nsec = INTERFACES_POLL_MS * NS_PER_MS };
	struct daemon_status status;

	progress_start(&daemon->progress, "Packets", PROGRESS_ITEMS);
	for (unsigned int round = 0;; round++) {
		int signal = sigtimedwait(&daemon->signals, NULL, &interval);

		take_status(daemon, &status);
		if (signal == SIGTERM || signal == SIGINT || status.writer.failure)
			break;
		if (signal == SIGHUP) {
			progress_finish(&daemon->progress);
			reload(daemon);
		}
		interfaces_poll(daemon->interfaces);
		if (round % (1000 / INTERFACES_POLL_MS))
			continue;
		tell_of_volume(daemon, &status.writer);
		tell_of_packets(daemon, &status);
		malloc_trim(0);
	}
	progress_finish(&daemon->progress);
	if (!status.writer.online && !status.writer.failure)
		cli_warn("waiting for the volume, to store %s",
			 units_size(status.writer.buffered_bytes).text);
}

/* Packets go to the volume before anything that could take its time. */
static int stop(struct daemon *daemon, struct daemon_status *totals, struct error *error)
{
	interfaces_stop(daemon->interfaces);
	if (!daemon->writer)
		return 0;
	streamfs_commit(archive_writer_volume(daemon->writer));
	control_server_stop(daemon->control);
	services_stop(&daemon->services);
	if (daemon->archive)
		archive_close(daemon->archive);
	take_status(daemon, totals);
	return archive_writer_close(daemon->writer, error);
}

static void print_totals(const struct daemon_status *totals, bool json)
{
	if (!json) {
		status_write_summary(totals, stdout);
		return;
	}

	json_t *all = status_json(totals);
	json_t *kept = json_pack("{s:O, s:O, s:O}", "started", json_object_get(all, "started"),
				 "outages", json_object_get(all, "outages"), "interfaces",
				 json_object_get(all, "interfaces"));

	json_t *interface;
	size_t index;

	json_array_foreach(json_object_get(kept, "interfaces"), index, interface)
		json_object_del(interface, "up");
	json_dumpf(kept, stdout, JSON_INDENT(2));
	putchar('\n');
	json_decref(kept);
	json_decref(all);
}

int daemon_run(const struct settings_source *source, const struct capture_settings *settings,
	       bool json)
{
	struct daemon daemon = {
		.source = source,
		.settings = settings,
		.started = (int64_t)clock_realtime_ns(),
		.interfaces = interfaces_new(),
	};
	struct daemon_status totals = { 0 };
	struct error error;

	if (!daemon.interfaces)
		return cli_fail("out of memory");
	/* By default each thread that has served a query would keep a heap of that query's size. */
	mallopt(M_ARENA_MAX, 2);
	/* Left to itself this limit rises, and queries' aligned buffers then fragment the heap. */
	mallopt(M_MMAP_THRESHOLD, 128 << 10);
	/* Every thread inherits these three. */
	sigemptyset(&daemon.signals);
	sigaddset(&daemon.signals, SIGHUP);
	sigaddset(&daemon.signals, SIGINT);
	sigaddset(&daemon.signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &daemon.signals, NULL);
	signal(SIGPIPE, SIG_IGN);
	prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);

	int status = start(&daemon, &error) ? cli_fail("%s", error.message) : CLI_OK;
	bool ran = status == CLI_OK;

	if (ran)
		supervise(&daemon);
	if (stop(&daemon, &totals, &error) && ran)
		status = cli_fail("%s; the packets that were still in the buffer are lost",
				  error.message);
	if (ran)
		print_totals(&totals, json);
	interfaces_free(daemon.interfaces);
	return status;
}
