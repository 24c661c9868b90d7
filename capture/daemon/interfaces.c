#include "capture/daemon/interfaces.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "common/cli.h"
#include "common/clock.h"

struct recorded_interface {
	struct tap_settings settings;
	struct recorder *recorder;	   /* NULL if there is none at the moment */
	struct recorder_counters counters; /* as the last one left them */
};

struct interfaces {
	struct archive_writer *writer;
	struct tap prepared[SETTINGS_MAX_INTERFACES]; /* closed where the old tap will do */

	pthread_mutex_t lock; /* held while the list changes */
	struct recorded_interface *list;
	unsigned int count;
};

struct interfaces *interfaces_new(void)
{
	struct interfaces *interfaces = calloc(1, sizeof(*interfaces));

	if (interfaces)
		pthread_mutex_init(&interfaces->lock, NULL);
	return interfaces;
}

static void discard_prepared(struct interfaces *interfaces)
{
	for (unsigned int i = 0; i < SETTINGS_MAX_INTERFACES; i++)
		tap_close(&interfaces->prepared[i]);
}

void interfaces_free(struct interfaces *interfaces)
{
	if (!interfaces)
		return;
	discard_prepared(interfaces);
	pthread_mutex_destroy(&interfaces->lock);
	free(interfaces->list);
	free(interfaces);
}

static struct recorded_interface *find(const struct interfaces *interfaces, const char *name)
{
	for (unsigned int i = 0; i < interfaces->count; i++)
		if (strcmp(interfaces->list[i].settings.interface, name) == 0)
			return &interfaces->list[i];
	return NULL;
}

static bool same_tap(const struct tap_settings *one, const struct tap_settings *other)
{
	return strcmp(one->stream, other->stream) == 0 && strcmp(one->filter, other->filter) == 0 &&
	       one->snap_length == other->snap_length && one->ring_size == other->ring_size &&
	       one->headers_only == other->headers_only && one->promiscuous == other->promiscuous;
}

int interfaces_prepare(struct interfaces *interfaces, const struct capture_settings *settings,
		       struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < settings->interface_count && !result; i++) {
		const struct tap_settings *wanted = &settings->interfaces[i].tap;
		const struct recorded_interface *running = find(interfaces, wanted->interface);

		if (!running || !same_tap(&running->settings, wanted))
			result = tap_open(&interfaces->prepared[i], wanted, error);
	}
	if (result)
		discard_prepared(interfaces);
	return result;
}

/* Guarantees that shrink go first, to make room for those that grow. */
static int set_up_streams(const struct capture_settings *settings, struct archive_writer *writer,
			  bool shrinking, struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < settings->interface_count && !result; i++) {
		const struct interface_settings *interface = &settings->interfaces[i];
		struct archive_stream_change change = {
			.action = STREAM_ADD_OR_SET,
			.name = interface->tap.stream,
			.has_guarantee = interface->has_guarantee,
			.guarantee = interface->guarantee,
			.keys = interface->keys[0] ? interface->keys : NULL,
		};
		struct streamfs_stream stream;
		bool shrinks = streamfs_stream_find(archive_writer_volume(writer), change.name,
						    &stream) == 0 &&
			       change.has_guarantee && change.guarantee < stream.settings.guarantee;

		if (shrinks || !shrinking)
			result = archive_writer_change_stream(writer, &change, error);
	}
	return result;
}

static int64_t handover_time(void)
{
	return (int64_t)(clock_realtime_ns() + RECORDER_NOTICE_MS * NS_PER_MS);
}

static void finish(struct recorded_interface *interface)
{
	if (interface->recorder)
		interface->counters = recorder_finish(interface->recorder);
	interface->recorder = NULL;
}

/* Moves the recorders that stay to the new list, and ends the others. */
static void retire(struct interfaces *interfaces, struct recorded_interface *list,
		   unsigned int count, int64_t *handover)
{
	for (unsigned int i = 0; i < count; i++) {
		struct recorded_interface *old = find(interfaces, list[i].settings.interface);

		if (old && !interfaces->prepared[i].pcap) {
			list[i].recorder = old->recorder;
			old->recorder = NULL;
		}
	}
	*handover = handover_time();
	for (unsigned int i = 0; i < interfaces->count; i++)
		if (interfaces->list[i].recorder)
			recorder_stop(interfaces->list[i].recorder, *handover);
	for (unsigned int i = 0; i < interfaces->count; i++)
		finish(&interfaces->list[i]);
}

static int switch_over(struct interfaces *interfaces, struct recorded_interface *list,
		       unsigned int count, struct error *error)
{
	int64_t handover;
	int result = 0;

	retire(interfaces, list, count, &handover);
	for (unsigned int i = 0; i < count; i++) {
		const struct recorded_interface *old = find(interfaces, list[i].settings.interface);
		int started = 0;

		if (old)
			list[i].counters = old->counters;
		if (interfaces->prepared[i].pcap)
			started = recorder_start(interfaces->writer, &list[i].settings,
						 &interfaces->prepared[i], old ? handover : 0,
						 &list[i].counters, &list[i].recorder,
						 result ? NULL : error);
		if (!result)
			result = started;
	}
	free(interfaces->list);
	interfaces->list = list;
	interfaces->count = count;
	return result;
}

int interfaces_apply(struct interfaces *interfaces, const struct capture_settings *settings,
		     struct archive_writer *writer, struct error *error)
{
	struct recorded_interface *list = calloc(settings->interface_count + 1, sizeof(*list));
	int result = list ? set_up_streams(settings, writer, true, error)
			  : error_set(error, -ENOMEM, "out of memory");

	if (!result)
		result = set_up_streams(settings, writer, false, error);
	if (result) {
		discard_prepared(interfaces);
		free(list);
		return result;
	}
	for (unsigned int i = 0; i < settings->interface_count; i++)
		list[i].settings = settings->interfaces[i].tap;
	interfaces->writer = writer;
	pthread_mutex_lock(&interfaces->lock);
	result = switch_over(interfaces, list, settings->interface_count, error);
	pthread_mutex_unlock(&interfaces->lock);
	return result;
}

static void revive(struct interfaces *interfaces, struct recorded_interface *interface)
{
	struct tap tap;

	if (tap_open(&tap, &interface->settings, NULL))
		return;
	pthread_mutex_lock(&interfaces->lock);
	if (interface->recorder)
		recorder_stop(interface->recorder, INT64_MAX);
	finish(interface);

	int result = recorder_start(interfaces->writer, &interface->settings, &tap, 0,
				    &interface->counters, &interface->recorder, NULL);

	pthread_mutex_unlock(&interfaces->lock);
	if (!result)
		cli_warn("%s is up again", interface->settings.interface);
}

void interfaces_poll(struct interfaces *interfaces)
{
	for (unsigned int i = 0; i < interfaces->count; i++) {
		struct recorded_interface *interface = &interfaces->list[i];

		if (!interface->recorder || recorder_status(interface->recorder).needs_tap)
			revive(interfaces, interface);
	}
}

void interfaces_stop(struct interfaces *interfaces)
{
	pthread_mutex_lock(&interfaces->lock);
	for (unsigned int i = 0; i < interfaces->count; i++)
		if (interfaces->list[i].recorder)
			recorder_stop(interfaces->list[i].recorder, INT64_MAX);
	for (unsigned int i = 0; i < interfaces->count; i++)
		finish(&interfaces->list[i]);
	pthread_mutex_unlock(&interfaces->lock);
}

unsigned int interfaces_status(struct interfaces *interfaces,
			       struct interface_status status[SETTINGS_MAX_INTERFACES])
{
	pthread_mutex_lock(&interfaces->lock);

	unsigned int count = interfaces->count;

	for (unsigned int i = 0; i < count; i++) {
		const struct recorded_interface *interface = &interfaces->list[i];

		memcpy(status[i].name, interface->settings.interface, sizeof(status[i].name));
		memcpy(status[i].stream, interface->settings.stream, sizeof(status[i].stream));
		status[i].recorder =
			interface->recorder
				? recorder_status(interface->recorder)
				: (struct recorder_status){ .counters = interface->counters };
	}
	pthread_mutex_unlock(&interfaces->lock);
	return count;
}
