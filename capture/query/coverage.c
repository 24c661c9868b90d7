#include "capture/query/coverage.h"

#include "common/clock.h"
#include "common/macros.h"

/* A recorder that has committed nothing for this long is not merely between two commits. */
#define COMMIT_LAG_NS ((int64_t)(3 * NS_PER_SECOND))

static void add_span(struct query_context *query, const struct stream_view *stream, uint32_t cause,
		     int64_t first, int64_t last)
{
	if (first <= last)
		query_add_gap(query, stream, cause, &(struct totals){ first, last, 0, 0 });
}

/* A tally does not say when in its time its packets came, so a part of that time has no count. */
static void add_tally(struct query_context *query, const struct stream_view *stream, uint32_t cause,
		      const struct tally *tally)
{
	bool is_whole = query->gaps_first <= tally->min_time && tally->max_time <= query->gaps_last;

	if (tally->packets && tally->min_time <= tally->max_time &&
	    tally->max_time > stream->stream.expired_time)
		query_add_gap(query, stream, cause,
			      &(struct totals){ tally->min_time, tally->max_time,
						is_whole ? tally->packets : 0, 0 });
}

static void add_time_since_heard(struct query_context *query, const struct stream_view *stream)
{
	const struct stream_note *note = &stream->note;
	int64_t now = (int64_t)clock_realtime_ns();
	bool recording = note->flags & NOTE_RECORDING;
	bool link_down = note->flags & NOTE_LINK_DOWN;

	if (note->heard_until <= 0 || stream->is_heard)
		return;
	if (!recording && !query_is_bounded(query))
		return;
	if (recording && !link_down && !query->view.writer && query->gaps_last > now &&
	    query->gaps_first < note->heard_until && now - note->heard_until < COMMIT_LAG_NS)
		return;
	add_span(query, stream, link_down ? GAP_LINK_DOWN : GAP_NOT_RECORDED, note->heard_until,
		 now);
}

void coverage_add_gaps(struct query_context *query)
{
	for (unsigned int i = 0; i < query->stream_count; i++) {
		const struct stream_view *stream = query->streams[i];
		const struct stream_note *note = &stream->note;
		int64_t heard_from = MAX(note->heard_from, 0);

		if (query->gaps_first > 0 || query->gaps_last < heard_from)
			add_span(query, stream, GAP_NOT_RECORDED, 0, heard_from - 1);
		if (query_is_bounded(query))
			add_span(query, stream, GAP_EXPIRED, heard_from,
				 stream->stream.expired_time);
		add_time_since_heard(query, stream);
		add_tally(query, stream, GAP_CUTOFF, &note->cut_off);
		add_tally(query, stream, GAP_DUPLICATE, &note->duplicates);
	}
}

void coverage_warn_of_cases(const struct query_context *query, json_t *warnings)
{
	int64_t expired = INT64_MIN;

	for (unsigned int i = 0; i < query->stream_count; i++)
		expired = MAX(expired, query->streams[i]->stream.expired_time);
	for (unsigned int i = 0; i < query->view.count && query->leaves_out_cases; i++) {
		const struct stream_view *stream = &query->view.streams[i];
		const struct tally *held = &stream->note.held;
		const char *name = stream->stream.settings.name;

		if (held->packets && held->min_time <= expired &&
		    query_is_about(query, held->min_time, MIN(held->max_time, expired)))
			json_array_append_new(
				warnings,
				json_sprintf(
					"case '%s' holds packets of a time that is overwritten; ask for the stream '%s' to search them",
					name, name));
	}
}
