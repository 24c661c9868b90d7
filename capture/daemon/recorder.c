#include "capture/daemon/recorder.h"

#include <errno.h>
#include <linux/if_ether.h>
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
/* The kernel may count a frame as dropped an interval or two from when the ring delivers it. */
#define UNCLAIMED_INTERVALS 4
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
	struct thinner *thinner; /* NULL if every packet is kept */
	uint8_t *mended;	 /* room for a packet, if the tap is a cooked one */
	pthread_t thread;
	/* The interface's threads. The first is told of the card's drops. */
	struct recorder *first;
	struct recorder *next;
	_Atomic uint64_t all_unclaimed; /* what the threads have added to the first's */

	/* The thread's own. */
	struct recorder_counters counters;
	uint64_t seen;
	uint64_t overlap; /* the first so many packets may also be the predecessor's */
	int64_t since;
	struct missed missed[RECORDER_CAUSES];
	struct missed left_out[THIN_KEEP];
	bool buffer_is_full;
	bool waited_for_buffer;
	uint64_t accounted_ns; /* monotonic */
	int64_t accounted_time;
	int64_t emptied_time; /* the ring holds no packet from before this */
	int64_t heard_since;
	int64_t link_time; /* of the last report that was taken */
	bool link_down;
	struct missed stack_drops; /* not yet set against `unclaimed` */
	/* Frames of protocols other than IP: in this turn, and by interval with the newest first.
	 */
	uint64_t new_unclaimed;
	uint64_t unclaimed[UNCLAIMED_INTERVALS];

	pthread_mutex_t lock;
	struct recorder_status status;
	struct link_report link; /* the reports not yet taken, added up */
	_Atomic int64_t until;
	atomic_bool stopping;
};

static void widen(struct missed *missed, uint64_t packets, int64_t one_end, int64_t other_end)
{
	if (!missed->packets)
		missed->first = missed->last = one_end;
	missed->first = MIN(missed->first, MIN(one_end, other_end));
	missed->last = MAX(missed->last, MAX(one_end, other_end));
	missed->packets += packets;
}

static void miss(struct recorder *recorder, enum archive_gap_cause cause, uint64_t packets,
		 int64_t one_end, int64_t other_end)
{
	if (!packets)
		return;
	widen(&recorder->missed[cause], packets, one_end, other_end);
	recorder->counters.dropped[cause] += packets;
}

/* Whether the kernel may have no use for the frame, and count it in rx_dropped after the tap. */
static bool is_unclaimed(const struct packet *packet)
{
	if (packet->link_type != LINK_ETHERNET)
		return false;
	for (uint32_t at = 2 * ETH_ALEN; at + 2 <= packet->captured_length; at += 4) {
		unsigned int type = packet->data[at] << 8 | packet->data[at + 1];

		if (type != ETH_P_8021Q && type != ETH_P_8021AD)
			return type != ETH_P_IP && type != ETH_P_IPV6 && type != ETH_P_ARP;
	}
	return false;
}

static bool is_left_out(struct recorder *recorder, const struct packet *packet)
{
	enum thinning verdict;

	thinner_classify(recorder->thinner, packet, 1, &verdict);
	if (verdict == THIN_KEEP)
		return false;
	widen(&recorder->left_out[verdict], 1, packet->time, packet->time);
	recorder->counters.left_out[verdict]++;
	return true;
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
	/* libpcap has just stored the lengths, and one load of both would wait for those stores. */
	const volatile struct pcap_pkthdr *lengths = header;
	struct packet packet = {
		.data = data,
		.time = header->ts.tv_sec * (int64_t)NS_PER_SECOND + header->ts.tv_usec,
		.captured_length = lengths->caplen,
		.wire_length = lengths->len,
		.link_type = recorder->tap.link_type,
	};

	if ((recorder->seen++ < recorder->overlap && packet.time < recorder->since) ||
	    packet.time >= atomic_load_explicit(&recorder->until, memory_order_relaxed))
		return;
	recorder->emptied_time = packet.time;
	recorder->new_unclaimed += is_unclaimed(&packet);
	if (recorder->mended && tap_mend_tags(&packet, recorder->mended))
		packet.data = recorder->mended;
	if (recorder->thinner && is_left_out(recorder, &packet))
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

static void settle_stack_drops(struct recorder *recorder)
{
	struct missed *drops = &recorder->stack_drops;
	uint64_t *unclaimed = recorder->unclaimed;

	unclaimed[0] = atomic_exchange(&recorder->all_unclaimed, 0);
	for (int i = UNCLAIMED_INTERVALS - 1; i >= 0; i--) {
		uint64_t explained = MIN(drops->packets, unclaimed[i]);

		drops->packets -= explained;
		unclaimed[i] -= explained;
	}
	miss(recorder, GAP_INTERFACE, drops->packets, drops->first, drops->last);
	drops->packets = 0;
	memmove(unclaimed + 1, unclaimed, (UNCLAIMED_INTERVALS - 1) * sizeof(*unclaimed));
}

static void follow_link(struct recorder *recorder)
{
	pthread_mutex_lock(&recorder->lock);

	struct link_report report = recorder->link;

	recorder->link = (struct link_report){ 0 };
	pthread_mutex_unlock(&recorder->lock);
	settle_stack_drops(recorder);
	if (!recorder->link_down && (report.was_interrupted || !recorder->tap.pcap)) {
		recorder->link_down = true;
		archive_feed_link_down(recorder->feed);
	}
	if (!report.time)
		return;
	miss(recorder, GAP_INTERFACE, report.card_drops, recorder->link_time, report.time);
	widen(&recorder->stack_drops, report.stack_drops, recorder->link_time, report.time);
	recorder->link_time = report.time;
	if (recorder->link_down && report.is_heard && recorder->tap.pcap) {
		recorder->link_down = false;
		recorder->heard_since = report.time;
		archive_feed_link_up(recorder->feed, report.time);
	}
}

static void record_missed(struct recorder *recorder, enum archive_gap_cause cause,
			  struct missed *missed)
{
	if (missed->packets)
		archive_feed_gap(recorder->feed, cause, missed->first, missed->last,
				 missed->packets);
	missed->packets = 0;
}

/* The kernel only counts its drops, so all that is known of their times is this interval. */
static void account(struct recorder *recorder)
{
	/* A packet is stamped a moment before it is queued or dropped. */
	const int64_t grace = STOP_GRACE_MS * (int64_t)NS_PER_MS;
	int64_t before = (int64_t)clock_realtime_ns();
	uint64_t dropped = tap_count(&recorder->tap);
	int64_t now = (int64_t)clock_realtime_ns();

	miss(recorder, recorder->waited_for_buffer ? GAP_BUFFER : GAP_KERNEL, dropped,
	     recorder->accounted_time, now);
	follow_link(recorder);
	for (enum archive_gap_cause cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++)
		record_missed(recorder, cause, &recorder->missed[cause]);
	record_missed(recorder, GAP_CUTOFF, &recorder->left_out[THIN_CUTOFF]);
	record_missed(recorder, GAP_DUPLICATE, &recorder->left_out[THIN_DUPLICATE]);
	recorder->waited_for_buffer = false;
	recorder->accounted_time = before - grace;
	recorder->accounted_ns = clock_monotonic_ns();

	int64_t heard = MIN(MIN(before, recorder->emptied_time) - grace, recorder->link_time);

	/* The clock may have been set back. */
	recorder->heard_since = MIN(recorder->heard_since, now);
	archive_feed_heard(recorder->feed, MAX(heard, recorder->heard_since));
}

static void publish_status(struct recorder *recorder)
{
	pthread_mutex_lock(&recorder->lock);
	recorder->status = (struct recorder_status){
		.counters = recorder->counters,
		.up = !recorder->link_down,
		.needs_tap = !recorder->tap.pcap,
	};
	pthread_mutex_unlock(&recorder->lock);
}

/* Takes one part of the ring, or waits a little for one. Returns whether there were packets. */
static bool turn(struct recorder *recorder)
{
	pcap_t *pcap = recorder->tap.pcap;
	int64_t before = (int64_t)clock_realtime_ns();
	int count = pcap ? pcap_dispatch(pcap, -1, take_packet, (u_char *)recorder) : 0;
	struct pollfd ring = { .fd = pcap ? pcap_get_selectable_fd(pcap) : -1, .events = POLLIN };

	if (recorder->new_unclaimed)
		recorder->first->all_unclaimed += recorder->new_unclaimed;
	recorder->new_unclaimed = 0;
	if (count < 0) {
		cli_warn("%s: %s", recorder->settings.interface, pcap_geterr(pcap));
		account(recorder);
		tap_close(&recorder->tap);
	} else if (count == 0) {
		/* The kernel's timer may need two periods to hand over a part. */
		recorder->emptied_time = before - 2 * TAP_LATENCY_MS * (int64_t)NS_PER_MS;
		poll(&ring, 1, TAP_LATENCY_MS);
	}
	archive_feed_tick(recorder->feed);
	if (clock_monotonic_ns() - recorder->accounted_ns >= ACCOUNTING_INTERVAL)
		account(recorder);
	return count > 0;
}

static void drain(struct recorder *recorder)
{
	int64_t end = recorder->until < INT64_MAX ? recorder->until : (int64_t)clock_realtime_ns();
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
	if (recorder->link_down)
		archive_feed_link_up(recorder->feed, end);
	else
		archive_feed_heard(recorder->feed, end);
}

static void *record(void *argument)
{
	struct recorder *recorder = argument;

	privileges_shed_thread();
	archive_feed_listen(recorder->feed, recorder->since);
	account(recorder);
	recorder->overlap = recorder->tap.queued;
	while (!recorder->stopping) {
		turn(recorder);
		publish_status(recorder);
	}
	drain(recorder);
	/* The tap stays open, or the kernel would move flows among the threads that still run. */
	archive_feed_close(recorder->feed);
	return NULL;
}

static void destroy(struct recorder *recorder)
{
	tap_close(&recorder->tap);
	thinner_destroy(recorder->thinner);
	free(recorder->mended);
	free(recorder);
}

/* Takes over the tap, also if it fails. */
static int create(struct archive_writer *writer, const struct tap_settings *settings,
		  struct tap *tap, int64_t since, struct recorder **recorder, struct error *error)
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
		.since = since,
		.until = INT64_MAX,
		.accounted_time = since,
		.heard_since = since,
		.link_time = since,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.status = { .up = tap->pcap, .needs_tap = !tap->pcap },
	};

	int result = thinner_create(&settings->thinning, &created->thinner, error);

	if (!result && tap->link_type == LINK_SLL && !(created->mended = malloc(PACKET_MAX_LENGTH)))
		result = error_set(error, -ENOMEM, "out of memory");
	if (!result)
		result = archive_feed_open(writer, settings->stream, &created->feed, error);
	if (result)
		destroy(created);
	else
		*recorder = created;
	return result;
}

static int start_thread(struct recorder *recorder, struct error *error)
{
	int result = -pthread_create(&recorder->thread, NULL, record, recorder);

	if (result) {
		archive_feed_close(recorder->feed);
		destroy(recorder);
		return error_set(error, result, "cannot start a thread: %s", strerror(-result));
	}
	pthread_setname_np(recorder->thread, recorder->settings.interface);
	return 0;
}

int recorder_start(struct archive_writer *writer, const struct tap_settings *settings,
		   struct tap *tap, int64_t since, const struct recorder_counters *counters,
		   struct recorder **recorder, struct error *error)
{
	struct tap_settings part = *settings;
	struct recorder *first = NULL;
	struct recorder **link = &first;
	unsigned int thread = 0;
	int result;

	do {
		struct recorder *created = NULL;
		struct tap own = tap_take_first(tap);

		settings_name_part(settings, thread++, part.stream);
		result = create(writer, &part, &own, since, &created, error);
		if (!created)
			break;
		created->first = first ?: created;
		if (!first)
			created->status.counters = created->counters = *counters;
		result = start_thread(created, error);
		if (!result) {
			*link = created;
			link = &created->next;
		}
	} while (!result && tap->pcap);
	tap_close(tap);
	if (!result) {
		*recorder = first;
	} else if (first) {
		recorder_stop(first, INT64_MAX);
		recorder_finish(first);
	}
	return result;
}

void recorder_report_link(struct recorder *recorder, const struct link_report *report)
{
	for (struct recorder *each = recorder; each; each = each->next) {
		struct link_report *sum = &each->link;

		pthread_mutex_lock(&each->lock);
		sum->time = report->time;
		sum->is_heard = report->is_heard;
		sum->was_interrupted |= report->was_interrupted || !report->is_heard;
		if (each == recorder) {
			sum->card_drops += report->card_drops;
			sum->stack_drops += report->stack_drops;
		}
		pthread_mutex_unlock(&each->lock);
	}
}

static void add_counters(struct recorder_counters *sum, const struct recorder_counters *more)
{
	sum->packets += more->packets;
	sum->bytes += more->bytes;
	for (unsigned int cause = 0; cause < RECORDER_CAUSES; cause++)
		sum->dropped[cause] += more->dropped[cause];
	for (unsigned int reason = 0; reason < THIN_KEEP; reason++)
		sum->left_out[reason] += more->left_out[reason];
}

struct recorder_status recorder_status(struct recorder *recorder)
{
	struct recorder_status status = { .up = true, .needs_tap = true };

	for (struct recorder *each = recorder; each; each = each->next) {
		pthread_mutex_lock(&each->lock);
		add_counters(&status.counters, &each->status.counters);
		status.up &= each->status.up;
		status.needs_tap &= each->status.needs_tap;
		pthread_mutex_unlock(&each->lock);
	}
	return status;
}

void recorder_stop(struct recorder *recorder, int64_t until)
{
	for (struct recorder *each = recorder; each; each = each->next) {
		each->until = until;
		each->stopping = true;
	}
}

struct recorder_counters recorder_finish(struct recorder *recorder)
{
	struct recorder_counters counters = { 0 };

	for (struct recorder *each = recorder; each; each = each->next)
		pthread_join(each->thread, NULL);
	while (recorder) {
		struct recorder *next = recorder->next;

		add_counters(&counters, &recorder->counters);
		destroy(recorder);
		recorder = next;
	}
	return counters;
}
