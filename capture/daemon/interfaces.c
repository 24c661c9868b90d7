#include "capture/daemon/interfaces.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "capture/daemon/link.h"
#include "common/cli.h"
#include "common/clock.h"

struct recorded_interface {
	struct tap_settings settings;
	struct recorder *recorder;	   /* NULL if there is none at the moment */
	struct recorder_counters counters; /* as the last one left them */
	unsigned int index;		   /* of the interface that its tap is on, or 0 */
	struct link_state link;		   /* as last seen */
	enum link_condition told;	   /* to the log */
	struct error problem;		   /* the last that kept a tap from opening */
	uint64_t retry_ns;
};

struct interfaces {
	struct archive_writer *writer;
	struct tap prepared[SETTINGS_MAX_INTERFACES]; /* closed where the interface is away */
	bool changed[SETTINGS_MAX_INTERFACES];	      /* or else the old recorder will do */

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
	       one->threads == other->threads && one->headers_only == other->headers_only &&
	       one->promiscuous == other->promiscuous &&
	       one->thinning.flow_cutoff == other->thinning.flow_cutoff &&
	       one->thinning.flow_table == other->thinning.flow_table &&
	       one->thinning.drop_duplicates == other->thinning.drop_duplicates &&
	       one->thinning.duplicate_window == other->thinning.duplicate_window;
}

int interfaces_prepare(struct interfaces *interfaces, const struct capture_settings *settings,
		       struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < settings->interface_count && !result; i++) {
		const struct tap_settings *wanted = &settings->interfaces[i].tap;
		const struct recorded_interface *running = find(interfaces, wanted->interface);

		interfaces->changed[i] = !running || !same_tap(&running->settings, wanted);
		if (interfaces->changed[i])
			result = tap_open(&interfaces->prepared[i], wanted, error);
		if (result == -ENODEV || result == -ENETDOWN)
			result = 0;
	}
	if (result)
		discard_prepared(interfaces);
	return result;
}

/* A part that no thread records any more gives up its guarantee to those that remain. */
static int set_up_part(const struct interface_settings *interface, unsigned int thread,
		       struct archive_writer *writer, bool shrinking, struct error *error)
{
	bool recorded = thread < interface->tap.threads;
	char name[STREAMFS_NAME_SIZE];
	struct archive_stream_change change = {
		.action = STREAM_ADD_OR_SET,
		.name = name,
		.has_guarantee = interface->has_guarantee,
		.guarantee = recorded ? settings_part_guarantee(interface) : 0,
		.keys = interface->keys[0] ? interface->keys : NULL,
	};
	struct streamfs_stream stream;
	bool shrinks = settings_name_part(&interface->tap, thread, name) &&
		       streamfs_stream_find(archive_writer_volume(writer), name, &stream) == 0 &&
		       change.has_guarantee && change.guarantee < stream.settings.guarantee;

	return shrinks || (recorded && !shrinking)
		       ? archive_writer_change_stream(writer, &change, error)
		       : 0;
}

/* Guarantees that shrink go first, to make room for those that grow. */
static int set_up_streams(const struct capture_settings *settings, struct archive_writer *writer,
			  bool shrinking, struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < settings->interface_count; i++)
		for (unsigned int thread = 0; thread < SETTINGS_MAX_THREADS && !result; thread++)
			result = set_up_part(&settings->interfaces[i], thread, writer, shrinking,
					     error);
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

		if (old && !interfaces->changed[i]) {
			list[i] = *old;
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

/* `handover` is 0 if it follows no other recorder. */
static int start_recorder(struct interfaces *interfaces, struct recorded_interface *interface,
			  struct tap *tap, int64_t handover, struct error *error)
{
	int64_t since = tap->pcap ? tap->opened : (int64_t)clock_realtime_ns();
	int64_t start = handover ? handover : since;

	if (tap->index && tap->index != interface->index)
		link_read(tap->index, &interface->link);
	interface->index = tap->index;

	int result = recorder_start(interfaces->writer, &interface->settings, tap, start,
				    &interface->counters, &interface->recorder, error);

	/* The recorder that crashed may have had more threads. */
	if (!result)
		archive_writer_end_parts(interfaces->writer, interface->settings.stream, start);
	return result;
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

		if (!interfaces->changed[i])
			continue;
		if (old) {
			list[i].counters = old->counters;
			list[i].index = old->index;
			list[i].link = old->link;
			list[i].told = old->told;
		}
		started = start_recorder(interfaces, &list[i], &interfaces->prepared[i],
					 old ? handover : 0, result ? NULL : error);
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
	interfaces_poll(interfaces);
	return result;
}

static bool has_tap(const struct recorded_interface *interface)
{
	return interface->recorder && !recorder_status(interface->recorder).needs_tap;
}

static void tell(struct recorded_interface *interface, enum link_condition condition)
{
	const char *name = interface->settings.interface;

	if (condition == interface->told)
		return;
	interface->told = condition;
	if (condition == LINK_IS_HEARD)
		cli_warn("%s is up again", name);
	else if (condition == LINK_IS_MISSING)
		cli_warn(
			"there is no interface %s ('ip link' lists them); its stream has a gap until there is",
			name);
	else
		cli_warn("%s %s; its stream has a gap until it is back", name,
			 condition == LINK_IS_DOWN ? "is down" : "has no carrier");
}

/* Counters start again when a card is reset. */
static uint64_t rise(uint64_t before, uint64_t now)
{
	return now > before ? now - before : 0;
}

static void watch_link(struct recorded_interface *interface)
{
	const struct link_state *before = &interface->link;
	struct link_state now = { .condition = LINK_IS_HEARD };
	int64_t time = (int64_t)clock_realtime_ns();

	if (interface->index)
		link_read(interface->index, &now);

	struct link_report report = { .time = time, .is_heard = now.condition == LINK_IS_HEARD };

	if (*now.name && *before->name) {
		report.was_interrupted = now.carrier_changes != before->carrier_changes;
		report.card_drops = rise(before->card_drops, now.card_drops);
		report.stack_drops = rise(before->stack_drops, now.stack_drops);
		if (strcmp(now.name, before->name) != 0)
			cli_warn("%s is now called %s", before->name, now.name);
	}
	recorder_report_link(interface->recorder, &report);
	tell(interface, now.condition);
	interface->link = now;
}

static int replace_tap(struct interfaces *interfaces, struct recorded_interface *interface,
		       struct tap *tap, struct error *error)
{
	int64_t handover = has_tap(interface) || !tap->pcap ? handover_time() : tap->opened;

	pthread_mutex_lock(&interfaces->lock);
	if (interface->recorder)
		recorder_stop(interface->recorder, handover);
	finish(interface);

	int result = start_recorder(interfaces, interface, tap, handover, error);

	pthread_mutex_unlock(&interfaces->lock);
	return result;
}

/* Opens the interface that has the name, or failing that the one that had it and was renamed. */
static void follow_name(struct interfaces *interfaces, struct recorded_interface *interface,
			unsigned int named)
{
	struct tap_settings settings = interface->settings;
	struct link_state link = { .condition = LINK_IS_MISSING };
	struct error error;
	struct tap tap;
	int result = -ENETDOWN;

	if (named || interface->index)
		link_read(named ? named : interface->index, &link);
	if (!named && *link.name && !find(interfaces, link.name))
		memcpy(settings.interface, link.name, sizeof(link.name));
	if (link.condition != LINK_IS_DOWN) {
		if (clock_monotonic_ns() < interface->retry_ns)
			return;
		result = tap_open(&tap, &settings, &error);
	}
	if (!result)
		result = replace_tap(interfaces, interface, &tap, &error);
	if (!result)
		return;
	if (result != -ENODEV && result != -ENETDOWN) {
		if (strcmp(error.message, interface->problem.message) != 0)
			cli_warn("%s; trying again every second", error.message);
		interface->problem = error;
		interface->retry_ns = clock_monotonic_ns() + NS_PER_SECOND;
	} else if (!has_tap(interface)) {
		tell(interface, result == -ENODEV ? LINK_IS_MISSING : LINK_IS_DOWN);
	}
}

/* A renamed interface stays in its stream, unless the settings give its new name another. */
static bool belongs_to_another(const struct interfaces *interfaces,
			       const struct recorded_interface *interface, unsigned int named)
{
	const struct recorded_interface *owner = find(interfaces, interface->link.name);

	return interface->index && named != interface->index && owner && owner != interface;
}

void interfaces_poll(struct interfaces *interfaces)
{
	for (unsigned int i = 0; i < interfaces->count; i++) {
		struct recorded_interface *interface = &interfaces->list[i];
		unsigned int named = if_nametoindex(interface->settings.interface);

		if (!has_tap(interface) || (named && named != interface->index))
			follow_name(interfaces, interface, named);
		if (has_tap(interface))
			watch_link(interface);
		if (has_tap(interface) && belongs_to_another(interfaces, interface, named))
			replace_tap(interfaces, interface, &(struct tap){ 0 }, NULL);
	}
}

void interfaces_stop(struct interfaces *interfaces)
{
	for (unsigned int i = 0; i < interfaces->count; i++)
		if (has_tap(&interfaces->list[i]))
			watch_link(&interfaces->list[i]);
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
