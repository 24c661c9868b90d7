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

struct publish_pass {
	struct publisher *publisher;
	struct array streams; /* the identifiers of those met */
	uint32_t stream;
	int64_t open_from, expired_time, heard_from;
	bool cuts_flows;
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

/* Until the next whole pass, the heartbeat claims no time as summarised. */
static void reset_coverage(struct publisher *publisher)
{
	publisher->heartbeat.open_from = INT64_MIN;
}

static void note_removal(struct publisher *publisher, bool removed)
{
	if (removed)
		publisher->next_audit_ms = 0;
}

int publisher_heartbeat(struct publisher *publisher, struct error *error)
{
	struct array newest = { 0 }, older = { 0 };
	struct message manifest = { .kind = MESSAGE_MANIFEST };
	struct message heartbeat = { .kind = MESSAGE_HEARTBEAT, .heartbeat = publisher->heartbeat };
	int result = 0;

	if (manifest_split(&publisher->manifest, &newest, &older, &heartbeat.heartbeat))
		result = error_set(error, -ENOMEM, "out of memory for the list of summaries");
	manifest.items = older.data;
	manifest.count = ARRAY_COUNT(&older, struct summary_run);
	heartbeat.items = newest.data;
	heartbeat.count = ARRAY_COUNT(&newest, struct summary_run);
	if (!result && heartbeat.heartbeat.manifest_digest != publisher->stored_manifest_digest)
		result = store_put(publisher->link,
				   subject_of_monitor("roster.ledger", &publisher->name).text,
				   &manifest, false, error);
	if (!result) {
		publisher->stored_manifest_digest = heartbeat.heartbeat.manifest_digest;
		result = store_put(publisher->link,
				   subject_of_monitor("roster.beat", &publisher->name).text,
				   &heartbeat, false, error);
	}
	publisher->next_heartbeat_ms = link_clock_ms() + HEARTBEAT_PERIOD_MS;
	array_free(&newest);
	array_free(&older);
	return result;
}

static int recall_manifest(struct publisher *publisher, struct error *error)
{
	struct roster roster;
	const struct member *self;
	int result = roster_read(publisher->link, &publisher->name, &roster, error);

	if (result)
		return result == -ENOENT ? 0 : result;
	result = roster_read_manifests(publisher->link, &publisher->name, &roster, error);
	self = &roster.members[0];
	for (size_t i = 0; i < ARRAY_COUNT(&self->runs, struct summary_run) && self->has_all_runs;
	     i++)
		if (!result &&
		    manifest_put(&publisher->manifest, (struct summary_run *)self->runs.data + i)) {
			publisher->manifest.runs.size = 0;
			result = error_set(error, -ENOMEM,
					   "out of memory for the list of summaries");
		}
	publisher->recalled = true;
	roster_free(&roster);
	return result;
}

int publisher_join(struct publisher *publisher, struct nats_link *link, struct error *error)
{
	publisher->link = link;
	publisher->stored_manifest_digest = 0;
	publisher->next_audit_ms = 0;
	reset_coverage(publisher);
	if (!manifest_count(&publisher->manifest)) {
		int result = recall_manifest(publisher, error);

		if (result)
			return result;
	}
	/* To be on the roster at once. If this fails, so will the next, which is reported. */
	publisher_heartbeat(publisher, NULL);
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
	for (size_t i = 0; i < manifest_count(&publisher->manifest);) {
		const struct summary_run *run = manifest_run(&publisher->manifest, i);
		struct subject subject = subject_of_run(&publisher->name, run);
		jsStreamStateSubject key = { .Subject = subject.text }, *found = NULL;

		if (count && run->digest)
			found = bsearch(&key, stored, count, sizeof(key), compare_subjects);
		if ((found ? found->Msgs : 0) < run->count && !server_evicts) {
			reset_coverage(publisher);
			if (manifest_drop_starting_from(&publisher->manifest, run->stream,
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

/* Compares the server's summaries with the manifest, in both directions. */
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
	struct publish_pass *pass = context;
	struct publisher *publisher = pass->publisher;
	struct summary_header header;
	struct array folded = { 0 };
	struct summary_run run;
	int result = summary_decode(bytes, length, &header);

	result = result ?: fit_summary(publisher, &header, &message, &folded);
	if (result) {
		array_free(&folded);
		return error_set(pass->error, result, "cannot send a summary: %s",
				 strerror(-result));
	}
	run = manifest_extend(&publisher->manifest, pass->stream, &header,
			      message_hash(message.tail, message.tail_length), &message.link);
	run.last_hash = message_hash(bytes, length);
	result = store_put(publisher->link, subject_of_run(&publisher->name, &run).text, &message,
			   false, pass->error);
	array_free(&folded);
	if (result)
		return result;
	if (manifest_put(&publisher->manifest, &run))
		return error_set(pass->error, -ENOMEM, "out of memory for the list of summaries");
	publisher->summaries_sent++;
	publisher->bytes_sent += message.tail_length;
	if (link_clock_ms() > publisher->next_heartbeat_ms + HEARTBEAT_PERIOD_MS)
		return publisher_heartbeat(publisher, pass->error);
	return 0;
}

static int resume_stream(void *context, const struct summary_stream *stream, uint64_t *from)
{
	struct publish_pass *pass = context;
	struct publisher *publisher = pass->publisher;
	const struct summary_run *last;

	note_removal(publisher, manifest_drop_ending_by(&publisher->manifest, stream->id,
							stream->oldest_ordinal));
	last = manifest_last(&publisher->manifest, stream->id);
	*from = MAX(last ? last->end_ordinal : 0, stream->oldest_ordinal);
	pass->stream = stream->id;
	pass->expired_time = MAX(pass->expired_time, stream->expired_time);
	pass->heard_from = MAX(pass->heard_from, stream->heard_from);
	pass->cuts_flows |= stream->cuts_flows;
	if (stream->open_min_time <= stream->open_max_time)
		pass->open_from = MIN(pass->open_from, stream->open_min_time);
	if (!array_append(&pass->streams, &stream->id, sizeof(stream->id)))
		return error_set(pass->error, -ENOMEM, "out of memory for the list of streams");
	return 0;
}

static void drop_removed_streams(struct publisher *publisher, const struct array *streams)
{
	for (size_t i = 0; i < manifest_count(&publisher->manifest);) {
		uint32_t stream = manifest_run(&publisher->manifest, i)->stream;

		if (has_stream(streams, stream))
			i++;
		else
			note_removal(publisher, manifest_drop_ending_by(&publisher->manifest,
									stream, UINT64_MAX));
	}
}

static int send_new_summaries(struct publisher *publisher, struct error *error)
{
	struct publish_pass pass = { .publisher = publisher,
				     .open_from = (int64_t)clock_realtime_ns() - CAPTURE_DELAY_NS,
				     .expired_time = INT64_MIN,
				     .error = error };
	struct summary_visitor visitor = { resume_stream, send_summary, &pass };
	int result = archive_list_summaries(publisher->archive, &visitor, error);

	if (!result) {
		drop_removed_streams(publisher, &pass.streams);
		publisher->heartbeat.open_from = pass.open_from;
		publisher->heartbeat.expired_time = pass.expired_time;
		publisher->heartbeat.heard_from =
			(pass.heard_from + NS_PER_SECOND - 1) / NS_PER_SECOND;
		publisher->heartbeat.flags &= ~HEARTBEAT_CUTS_FLOWS;
		publisher->heartbeat.flags |= pass.cuts_flows ? HEARTBEAT_CUTS_FLOWS : 0;
	}
	array_free(&pass.streams);
	return result;
}

struct run_check {
	const struct summary_run *run;
	bool agrees;
};

static int find_last_summary(void *context, const struct summary_stream *stream, uint64_t *from)
{
	const struct run_check *check = context;

	*from = stream->id == check->run->stream ? check->run->end_ordinal - 1 : UINT64_MAX;
	return 0;
}

static int compare_last_summary(void *context, const void *bytes, size_t length)
{
	struct run_check *check = context;

	check->agrees = message_hash(bytes, length) == check->run->last_hash;
	return LISTING_ENDED;
}

/*
 * A recalled manifest may describe packets that a crash took back, or another volume altogether,
 * and other packets then have their ordinals. A stream only grows, so the newest run whose last
 * summary is still on the volume shows that all before it are there too.
 */
static int check_recalled_runs(struct publisher *publisher, struct error *error)
{
	struct manifest *manifest = &publisher->manifest;

	for (size_t end = manifest_count(manifest); end;) {
		struct run_check check = { manifest_run(manifest, end - 1), false };
		struct summary_visitor visitor = { find_last_summary, compare_last_summary,
						   &check };
		uint32_t stream = check.run->stream;
		int result = archive_list_summaries(publisher->archive, &visitor, error);

		if (result < 0)
			return result;
		if (!check.agrees)
			manifest_remove(manifest, --end);
		while (check.agrees && end && manifest_run(manifest, end - 1)->stream == stream)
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
		reset_coverage(publisher);
	return result;
}

void publisher_free(struct publisher *publisher)
{
	array_free(&publisher->manifest.runs);
}
