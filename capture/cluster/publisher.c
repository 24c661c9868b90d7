#include "capture/cluster/publisher.h"

#include <errno.h>

#include "capture/query/summary.h"
#include "common/macros.h"

#define AUDIT_PERIOD_MS 60000
/* A packet reaches the archive a little after the time it is stamped with. */
#define CAPTURE_DELAY_NS ((int64_t)(2 * NS_PER_SECOND))
#define ROOM_FOR_HEADERS 1024
/* A signature may take whichever is more. The two meet at 110,000 packets a second. */
#define BYTES_A_SECOND 93500.0
#define BYTES_A_PACKET 0.85
#define LISTING_ENDED 1

struct listing {
	struct publisher *publisher;
	struct array streams; /* the identifiers of those met */
	uint32_t stream;
	int64_t open_from, expired_time;
	struct error *error;
};

static bool has_stream(const struct array *streams, uint32_t stream)
{
	const uint32_t *identifiers = streams->data;

	for (size_t i = 0; i < ARRAY_COUNT(streams, uint32_t); i++)
		if (identifiers[i] == stream)
			return true;
	return false;
}

/* Until the next whole pass, no time is vouched for. */
static void vouch_for_nothing(struct publisher *publisher)
{
	publisher->beat.open_from = INT64_MIN;
}

static void note_removal(struct publisher *publisher, bool removed)
{
	if (removed)
		publisher->next_audit_ms = 0;
}

int publisher_beat(struct publisher *publisher, struct error *error)
{
	struct array newest = { 0 }, older = { 0 };
	struct message ledger = { .kind = MESSAGE_LEDGER };
	struct message beat = { .kind = MESSAGE_BEAT, .beat = publisher->beat };
	int result = 0;

	if (ledger_split(&publisher->ledger, &newest, &older, &beat.beat))
		result = error_set(error, -ENOMEM, "out of memory for the list of summaries");
	ledger.items = older.data;
	ledger.count = ARRAY_COUNT(&older, struct run);
	beat.items = newest.data;
	beat.count = ARRAY_COUNT(&newest, struct run);
	if (!result && beat.beat.ledger_digest != publisher->stored_ledger_digest)
		result = store_put(publisher->link,
				   subject_of_monitor("roster.ledger", &publisher->name).text,
				   &ledger, false, error);
	if (!result) {
		publisher->stored_ledger_digest = beat.beat.ledger_digest;
		result = store_put(publisher->link,
				   subject_of_monitor("roster.beat", &publisher->name).text, &beat,
				   false, error);
	}
	publisher->next_beat_ms = link_clock_ms() + BEAT_PERIOD_MS;
	array_free(&newest);
	array_free(&older);
	return result;
}

static int recall_ledger(struct publisher *publisher, struct error *error)
{
	struct roster roster;
	const struct member *self;
	int result = roster_read(publisher->link, &publisher->name, &roster, error);

	if (result)
		return result == -ENOENT ? 0 : result;
	result = roster_read_ledgers(publisher->link, &publisher->name, &roster, error);
	self = &roster.members[0];
	for (size_t i = 0; i < ARRAY_COUNT(&self->runs, struct run) && self->has_all_runs; i++)
		if (!result && ledger_put(&publisher->ledger, (struct run *)self->runs.data + i)) {
			publisher->ledger.runs.size = 0;
			result = error_set(error, -ENOMEM,
					   "out of memory for the list of summaries");
		}
	publisher->recalled = true;
	roster_free(&roster);
	return result;
}

int publisher_join(struct publisher *publisher, struct link *link, struct error *error)
{
	publisher->link = link;
	publisher->stored_ledger_digest = 0;
	publisher->next_audit_ms = 0;
	vouch_for_nothing(publisher);
	if (!ledger_count(&publisher->ledger)) {
		int result = recall_ledger(publisher, error);

		if (result)
			return result;
	}
	/* To be on the roster at once. If this fails, so will the next, which is reported. */
	publisher_beat(publisher, NULL);
	return 0;
}

static int compare_subjects(const void *first, const void *second)
{
	const jsStreamStateSubject *one = first, *other = second;

	return strcmp(one->Subject, other->Subject);
}

/* Forgets each stream from its first lost run on, and zeroes the counts of the runs it keeps. */
static void match_runs(struct publisher *publisher, jsStreamStateSubject *stored, size_t count,
		       bool server_evicts)
{
	for (size_t i = 0; i < ledger_count(&publisher->ledger);) {
		const struct run *run = ledger_run(&publisher->ledger, i);
		struct subject subject = subject_of_run(&publisher->name, run);
		jsStreamStateSubject key = { .Subject = subject.text }, *found = NULL;

		if (count && run->digest)
			found = bsearch(&key, stored, count, sizeof(key), compare_subjects);
		if ((found ? found->Msgs : 0) < run->count && !server_evicts) {
			vouch_for_nothing(publisher);
			if (ledger_drop_starting_from(&publisher->ledger, run->stream,
						      run->first_ordinal))
				continue;
		}
		if (found)
			found->Msgs = 0;
		i++;
	}
}

/* Sending again what a limit has pushed out would only push out something else. */
static bool evicts(const jsStreamConfig *config)
{
	return config->MaxAge > 0 ||
	       (config->Discard == js_DiscardOld && (config->MaxBytes > 0 || config->MaxMsgs > 0));
}

/* Compares the server's summaries with the ledger, in both directions. */
static int audit(struct publisher *publisher, struct error *error)
{
	const char *group = publisher->name.group;
	jsStreamStateSubject *stored;
	jsStreamInfo *info;
	size_t count;
	int result = store_describe(publisher->link, subject_stream_name(group).text,
				    subject_of_all_runs(&publisher->name).text, &info, error);

	if (result)
		return result;
	count = store_subject_count(info);
	stored = count ? info->State.Subjects->List : NULL;
	if (count)
		qsort(stored, count, sizeof(*stored), compare_subjects);
	match_runs(publisher, stored, count, evicts(info->Config));
	for (size_t i = 0; i < count && !result; i++)
		if (stored[i].Msgs)
			result = store_remove_run(publisher->link, group, stored[i].Subject, error);
	if (!result) {
		publisher->audited_first_sequence = info->State.FirstSeq;
		publisher->next_audit_ms = link_clock_ms() + AUDIT_PERIOD_MS;
	}
	jsStreamInfo_Destroy(info);
	return result;
}

/*
 * Folds a signature that is too large for one message, or that a flood of new addresses has made
 * too large for the network. It then says "maybe" more often.
 */
static int fit_summary(struct publisher *publisher, const struct summary_header *header,
		       struct message *message, struct array *folded)
{
	const struct totals *totals = &header->totals;
	double seconds = (double)(totals->max_time - totals->min_time) / NS_PER_SECOND;
	double allowed =
		MAX(BYTES_A_SECOND * MAX(seconds, 0.1), BYTES_A_PACKET * (double)totals->packets);
	double room = (double)natsConnection_GetMaxPayload(publisher->link->connection) -
		      ROOM_FOR_HEADERS;
	uint32_t width = header->width;
	int result;

	while (width > 1 && (double)width * SLICE_COUNT > MIN(allowed, room))
		width = (width + 1) / 2;
	if (width == header->width)
		return 0;
	result = summary_merge(folded, width, message->tail, message->tail_length);
	message->tail = folded->data;
	message->tail_length = folded->size;
	return result;
}

static int send_summary(void *context, const void *bytes, size_t length)
{
	struct message message = { .kind = MESSAGE_SUMMARY, .tail = bytes, .tail_length = length };
	struct listing *listing = context;
	struct publisher *publisher = listing->publisher;
	struct summary_header header;
	struct array folded = { 0 };
	struct run run;
	int result = summary_decode(bytes, length, &header);

	result = result ?: fit_summary(publisher, &header, &message, &folded);
	if (result) {
		array_free(&folded);
		return error_set(listing->error, result, "cannot send a summary: %s",
				 strerror(-result));
	}
	run = ledger_extend(&publisher->ledger, listing->stream, &header,
			    message_hash(message.tail, message.tail_length), &message.link);
	run.last_hash = message_hash(bytes, length);
	result = store_put(publisher->link, subject_of_run(&publisher->name, &run).text, &message,
			   false, listing->error);
	array_free(&folded);
	if (result)
		return result;
	if (ledger_put(&publisher->ledger, &run))
		return error_set(listing->error, -ENOMEM,
				 "out of memory for the list of summaries");
	publisher->summaries_sent++;
	publisher->bytes_sent += message.tail_length;
	if (link_clock_ms() > publisher->next_beat_ms + BEAT_PERIOD_MS)
		return publisher_beat(publisher, listing->error);
	return 0;
}

static int resume_stream(void *context, const struct summary_stream *stream, uint64_t *from)
{
	struct listing *listing = context;
	struct publisher *publisher = listing->publisher;
	const struct run *last;

	note_removal(publisher,
		     ledger_drop_ending_by(&publisher->ledger, stream->id, stream->oldest_ordinal));
	last = ledger_last(&publisher->ledger, stream->id);
	*from = MAX(last ? last->end_ordinal : 0, stream->oldest_ordinal);
	listing->stream = stream->id;
	listing->expired_time = MAX(listing->expired_time, stream->expired_time);
	if (stream->open_min_time <= stream->open_max_time)
		listing->open_from = MIN(listing->open_from, stream->open_min_time);
	if (!array_append(&listing->streams, &stream->id, sizeof(stream->id)))
		return error_set(listing->error, -ENOMEM, "out of memory for the list of streams");
	return 0;
}

static void drop_removed_streams(struct publisher *publisher, const struct array *streams)
{
	for (size_t i = 0; i < ledger_count(&publisher->ledger);) {
		uint32_t stream = ledger_run(&publisher->ledger, i)->stream;

		if (has_stream(streams, stream))
			i++;
		else
			note_removal(publisher,
				     ledger_drop_ending_by(&publisher->ledger, stream, UINT64_MAX));
	}
}

static int send_new_summaries(struct publisher *publisher, struct error *error)
{
	struct listing listing = { .publisher = publisher,
				   .open_from = (int64_t)clock_realtime_ns() - CAPTURE_DELAY_NS,
				   .expired_time = INT64_MIN,
				   .error = error };
	struct summary_visitor visitor = { resume_stream, send_summary, &listing };
	int result = archive_list_summaries(publisher->archive, &visitor, error);

	if (!result) {
		drop_removed_streams(publisher, &listing.streams);
		publisher->beat.open_from = listing.open_from;
		publisher->beat.expired_time = listing.expired_time;
	}
	array_free(&listing.streams);
	return result;
}

struct check {
	const struct run *run;
	bool agrees;
};

static int find_last_summary(void *context, const struct summary_stream *stream, uint64_t *from)
{
	const struct check *check = context;

	*from = stream->id == check->run->stream ? check->run->end_ordinal - 1 : UINT64_MAX;
	return 0;
}

static int compare_last_summary(void *context, const void *bytes, size_t length)
{
	struct check *check = context;

	check->agrees = message_hash(bytes, length) == check->run->last_hash;
	return LISTING_ENDED;
}

/*
 * A recalled ledger may describe packets that a crash took back, or another volume altogether,
 * and other packets then have their ordinals. A stream only grows, so the newest run whose last
 * summary is still on the volume vouches for all before it.
 */
static int check_recalled_runs(struct publisher *publisher, struct error *error)
{
	struct ledger *ledger = &publisher->ledger;

	for (size_t end = ledger_count(ledger); end;) {
		struct check check = { ledger_run(ledger, end - 1), false };
		struct summary_visitor visitor = { find_last_summary, compare_last_summary,
						   &check };
		uint32_t stream = check.run->stream;
		int result = archive_list_summaries(publisher->archive, &visitor, error);

		if (result < 0)
			return result;
		if (!check.agrees)
			ledger_remove(ledger, --end);
		while (check.agrees && end && ledger_run(ledger, end - 1)->stream == stream)
			end--;
	}
	publisher->recalled = false;
	return 0;
}

int publisher_update(struct publisher *publisher, const jsStreamInfo *summaries,
		     struct error *error)
{
	int result = publisher->recalled ? check_recalled_runs(publisher, error) : 0;

	if (!result && (link_clock_ms() >= publisher->next_audit_ms ||
			summaries->State.FirstSeq != publisher->audited_first_sequence))
		result = audit(publisher, error);
	result = result ?: send_new_summaries(publisher, error);
	if (result)
		vouch_for_nothing(publisher);
	return result;
}

void publisher_free(struct publisher *publisher)
{
	array_free(&publisher->ledger.runs);
}
