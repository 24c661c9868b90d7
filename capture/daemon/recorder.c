#include "capture/daemon/recorder.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "capture/daemon/privileges.h"
#include "capture/packet/decode.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"

#define ACCOUNTING_INTERVAL (250 * NS_PER_MS)
/* A long absence is recorded in pieces, so that queries and crashes during it know of it. */
#define ABSENCE_INTERVAL (60 * NS_PER_SECOND)
/* While the volume is merely behind, the ring can hold packets for this long. */
#define BUFFER_PATIENCE_MS 500
/* The last packets before a stop need this long to get from the driver to the ring. */
#define STOP_GRACE_MS 50
/* libpcap discards some packets itself, so the ring may fall silent short of the kernel's count. */
#define STOP_SILENCE (8 * NS_PER_MS * TAP_LATENCY_MS)

struct missed {
	uint64_t packets;
	int64_t first;
	int64_t last;
};

struct recorder {
	struct tap tap;
	struct tap_settings settings;
	struct streamfs_writer *volume;
	struct archive_feed *feed;
	pthread_t thread;

	/* The thread's own. */
	struct recorder_counters counters;
	uint64_t seen;
	uint64_t overlap; /* the first so many packets may also be the predecessor's */
	int64_t since;
	struct missed missed[RECORDER_CAUSES];
	bool buffer_is_full;
	bool waited_for_buffer;
	uint64_t accounted_ns; /* monotonic */
	int64_t accounted_time;
	int64_t absent_since; /* 0 while the interface is up */

	pthread_mutex_t lock;
	struct recorder_status status;
	_Atomic int64_t until;
	atomic_bool stopping;
};

static void miss(struct recorder *recorder, enum archive_gap_cause cause, uint64_t packets,
		 int64_t one_end, int64_t other_end)
{
	struct missed *missed = &recorder->missed[cause];

	if (!packets)
		return;
	if (!missed->packets)
		missed->first = missed->last = one_end;
	missed->first = MIN(missed->first, MIN(one_end, other_end));
	missed->last = MAX(missed->last, MAX(one_end, other_end));
	missed->packets += packets;
	recorder->counters.dropped[cause] += packets;
}

static int wait_for_buffer(struct recorder *recorder, const struct packet *packet)
{
	uint64_t deadline = clock_monotonic_ns() + BUFFER_PATIENCE_MS * NS_PER_MS;
	int result = -ENOBUFS;

	while (result == -ENOBUFS && clock_monotonic_ns() < deadline) {
		struct streamfs_writer_status status;

		streamfs_writer_status(recorder->volume, &status);
		if (!status.online)
			break;
		recorder->waited_for_buffer = true;
		poll(NULL, 0, 1);
		result = archive_feed_add(recorder->feed, packet);
	}
	return result;
}

static void take_packet(u_char *context, const struct pcap_pkthdr *header, const u_char *data)
{
	struct recorder *recorder = (struct recorder *)context;
	struct packet packet = {
		.data = data,
		.time = header->ts.tv_sec * (int64_t)NS_PER_SECOND + header->ts.tv_usec,
		.captured_length = header->caplen,
		.wire_length = header->len,
		.link_type = recorder->tap.link_type,
	};

	if ((recorder->seen++ < recorder->overlap && packet.time < recorder->since) ||
	    packet.time >= atomic_load_explicit(&recorder->until, memory_order_relaxed))
		return;
	if (recorder->settings.headers_only) {
		struct packet_fields fields;

		packet_decode(&packet, &fields);
		packet.captured_length = MIN(packet.captured_length, fields.header_length);
	}

	int result = archive_feed_add(recorder->feed, &packet);

	if (result == -ENOBUFS && !recorder->buffer_is_full)
		result = wait_for_buffer(recorder, &packet);
	recorder->buffer_is_full = result == -ENOBUFS;
	if (result) {
		miss(recorder, result == -EMSGSIZE ? GAP_TOO_LARGE : GAP_BUFFER, 1, packet.time,
		     packet.time);
		return;
	}
	recorder->counters.packets++;
	recorder->counters.bytes += packet.captured_length;
}

static void record_absence(struct recorder *recorder, int64_t end)
{
	archive_feed_gap(recorder->feed, GAP_INTERFACE, MIN(recorder->absent_since, end),
			 MAX(recorder->absent_since, end), 0);
	recorder->absent_since = end;
}

static void watch_interface(struct recorder *recorder, int64_t now)
{
	bool up = tap_is_up(&recorder->tap, recorder->settings.interface);

	if (!up && !recorder->absent_since) {
		cli_warn("%s is down or gone; recording a gap until it is back",
			 recorder->settings.interface);
		recorder->absent_since = recorder->accounted_time;
		record_absence(recorder, now);
	} else if (recorder->absent_since &&
		   (up || now - recorder->absent_since > (int64_t)ABSENCE_INTERVAL)) {
		record_absence(recorder, now);
	}
	if (up && recorder->absent_since) {
		cli_warn("%s is up again", recorder->settings.interface);
		recorder->absent_since = 0;
	}
}

/* The kernel only counts its drops, so all that is known of their times is this interval. */
static void account(struct recorder *recorder)
{
	int64_t before = (int64_t)clock_realtime_ns();
	struct tap_drops drops = tap_count(&recorder->tap);
	int64_t now = (int64_t)clock_realtime_ns();

	miss(recorder, recorder->waited_for_buffer ? GAP_BUFFER : GAP_KERNEL, drops.ring,
	     recorder->accounted_time, now);
	miss(recorder, GAP_INTERFACE, drops.interface, recorder->accounted_time, now);
	for (enum archive_gap_cause cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++) {
		struct missed *missed = &recorder->missed[cause];

		if (missed->packets)
			archive_feed_gap(recorder->feed, cause, missed->first, missed->last,
					 missed->packets);
		missed->packets = 0;
	}
	watch_interface(recorder, now);
	recorder->waited_for_buffer = false;
	/* A packet is stamped a moment before it is dropped. */
	recorder->accounted_time = before - STOP_GRACE_MS * (int64_t)NS_PER_MS;
	recorder->accounted_ns = clock_monotonic_ns();
}

static void publish_status(struct recorder *recorder)
{
	pthread_mutex_lock(&recorder->lock);
	recorder->status = (struct recorder_status){
		.counters = recorder->counters,
		.up = !recorder->absent_since,
		.needs_tap = !recorder->tap.pcap,
	};
	pthread_mutex_unlock(&recorder->lock);
}

/* Takes one part of the ring, or waits a little for one. Returns whether there were packets. */
static bool turn(struct recorder *recorder)
{
	pcap_t *pcap = recorder->tap.pcap;
	int count = pcap ? pcap_dispatch(pcap, -1, take_packet, (u_char *)recorder) : 0;
	struct pollfd ring = { .fd = pcap ? pcap_get_selectable_fd(pcap) : -1, .events = POLLIN };

	if (count < 0) {
		cli_warn("%s: %s", recorder->settings.interface, pcap_geterr(pcap));
		account(recorder);
		tap_close(&recorder->tap);
	} else if (count == 0) {
		poll(&ring, 1, TAP_LATENCY_MS);
	}
	archive_feed_tick(recorder->feed);
	if (clock_monotonic_ns() - recorder->accounted_ns >= ACCOUNTING_INTERVAL)
		account(recorder);
	return count > 0;
}

static void drain(struct recorder *recorder)
{
	uint64_t heard = clock_monotonic_ns();

	while (clock_monotonic_ns() - heard < (RECORDER_NOTICE_MS + STOP_GRACE_MS) * NS_PER_MS)
		turn(recorder);
	account(recorder);

	uint64_t arrived = recorder->tap.queued;

	heard = clock_monotonic_ns();
	while (recorder->tap.pcap && recorder->seen < arrived) {
		uint64_t now = clock_monotonic_ns();

		if (turn(recorder))
			heard = clock_monotonic_ns();
		else if (now - heard > STOP_SILENCE)
			break;
	}
	account(recorder);
	if (recorder->absent_since)
		record_absence(recorder, (int64_t)clock_realtime_ns());
}

static void *record(void *argument)
{
	struct recorder *recorder = argument;

	privileges_shed_thread();
	account(recorder);
	recorder->overlap = recorder->tap.queued;
	while (!recorder->stopping) {
		turn(recorder);
		publish_status(recorder);
	}
	drain(recorder);
	archive_feed_close(recorder->feed);
	tap_close(&recorder->tap);
	return NULL;
}

int recorder_start(struct archive_writer *writer, const struct tap_settings *settings,
		   struct tap *tap, int64_t since, const struct recorder_counters *counters,
		   struct recorder **recorder, struct error *error)
{
	struct recorder *created = malloc(sizeof(*created));

	if (!created) {
		tap_close(tap);
		return error_set(error, -ENOMEM, "out of memory");
	}
	*created = (struct recorder){
		.tap = *tap,
		.settings = *settings,
		.volume = archive_writer_volume(writer),
		.counters = *counters,
		.since = since,
		.until = INT64_MAX,
		.accounted_time = tap->opened,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.status = { .counters = *counters, .up = true },
	};
	tap->pcap = NULL;

	int result = archive_feed_open(writer, settings->stream, &created->feed, error);

	if (!result && (result = -pthread_create(&created->thread, NULL, record, created)) != 0) {
		error_set(error, result, "cannot start a thread: %s", strerror(-result));
		archive_feed_close(created->feed);
	}
	if (result) {
		tap_close(&created->tap);
		free(created);
		return result;
	}
	pthread_setname_np(created->thread, settings->interface);
	*recorder = created;
	return 0;
}

struct recorder_status recorder_status(struct recorder *recorder)
{
	pthread_mutex_lock(&recorder->lock);

	struct recorder_status status = recorder->status;

	pthread_mutex_unlock(&recorder->lock);
	return status;
}

void recorder_stop(struct recorder *recorder, int64_t until)
{
	recorder->until = until;
	recorder->stopping = true;
}

struct recorder_counters recorder_finish(struct recorder *recorder)
{
	pthread_join(recorder->thread, NULL);

	struct recorder_counters counters = recorder->counters;

	free(recorder);
	return counters;
}
