#include "capture/query/inquiry.h"

#include "common/clock.h"
#include "common/macros.h"

/* Gaps of one stream and cause merge if they are this close, or once there are this many. */
#define GAP_MERGE_NS 1000000000LL
#define MANY_GAPS 100

static int select_stream(struct inquiry *inquiry, const char *name, size_t length,
			 struct error *error)
{
	for (unsigned int i = 0; i < inquiry->view.count; i++) {
		struct stream_view *stream = &inquiry->view.streams[i];
		const char *own = stream->stream.settings.name;

		if (strlen(own) != length || memcmp(own, name, length) != 0)
			continue;
		for (unsigned int selected = 0; selected < inquiry->stream_count; selected++)
			if (inquiry->streams[selected] == stream)
				return 0;
		inquiry->streams[inquiry->stream_count++] = stream;
		return 0;
	}
	return error_set(error, -ENOENT,
			 "there is no stream '%.*s'; 'hyperion stream list' names them",
			 (int)MIN(length, STREAMFS_NAME_SIZE), name);
}

static int select_streams(struct inquiry *inquiry, const char *names, struct error *error)
{
	int result = 0;

	while (names && !result && *(names += strspn(names, ", "))) {
		size_t length = strcspn(names, ", ");

		result = select_stream(inquiry, names, length, error);
		names += length;
	}
	if (!result && !inquiry->stream_count) {
		for (unsigned int i = 0; i < inquiry->view.count; i++)
			inquiry->streams[inquiry->stream_count++] = &inquiry->view.streams[i];
		inquiry->incomplete = inquiry->view.unreadable;
	}
	for (unsigned int i = 0; i < inquiry->stream_count && !result; i++) {
		result = view_load(&inquiry->view, inquiry->streams[i], error);
		inquiry->damaged_index |= inquiry->streams[i]->damaged_catalog;
	}
	return result;
}

static int open_view(struct inquiry *inquiry, struct error *error)
{
	struct local_archive *archive = inquiry->archive;
	int result = 0;

	/* A kept reader may have lost its connection, which a new one puts right. */
	for (int attempt = 0; attempt <= IDLE_READERS; attempt++) {
		result = local_borrow_reader(archive, &inquiry->lent, error);
		if (result)
			break;
		result = view_open(&inquiry->view, inquiry->lent.reader, archive->writer, error);
		if (!result)
			break;
		view_close(&inquiry->view);
		local_return_reader(archive, &inquiry->lent, false);
		if (!inquiry->lent.charged.requests)
			break;
	}
	return result;
}

int inquiry_open(struct inquiry *inquiry, struct local_archive *archive,
		 const struct archive_query *query, struct error *error)
{
	int result;

	*inquiry = (struct inquiry){ .archive = archive,
				     .first = MAX(query->from, 0),
				     .last = query->to > 0 ? query->to - 1 : -1,
				     .no_index = query->no_index,
				     .cancel = query->cancel,
				     .started_ns = clock_monotonic_ns() };
	result = archive_query_parse(query, &inquiry->expression, error);
	if (result)
		return result;
	expression_narrow_times(inquiry->expression, &inquiry->first, &inquiry->last);
	inquiry->paths_help = paths_help(inquiry->expression);
	inquiry->paths_decide = paths_decide(inquiry->expression);
	if (plan_create(inquiry->expression, &inquiry->plan))
		return no_memory(error);
	result = open_view(inquiry, error);
	if (!result)
		result = select_streams(inquiry, query->streams, error);
	inquiry->failed = result && result != -ENOENT;
	return result;
}

void inquiry_close(struct inquiry *inquiry)
{
	view_close(&inquiry->view);
	local_return_reader(inquiry->archive, &inquiry->lent, !inquiry->failed);
	plan_destroy(inquiry->plan);
	if (inquiry->expression)
		expression_free(inquiry->expression);
	array_free(&inquiry->gaps);
}

int inquiry_poll(const struct inquiry *inquiry, struct error *error)
{
	if (inquiry->cancel.requested && inquiry->cancel.requested(inquiry->cancel.context))
		return error_set(error, -ECANCELED, "the query was cancelled");
	return 0;
}

enum verdict inquiry_judge(const struct inquiry *inquiry, const struct evidence *evidence)
{
	enum verdict by_time = judge_interval(evidence->min_time, evidence->max_time,
					      inquiry->first, inquiry->last);
	enum verdict by_expression = by_time ? judge(inquiry->expression, evidence) : NONE_MATCH;

	return MIN(by_time, by_expression);
}

enum verdict inquiry_judge_times(const struct inquiry *inquiry, const struct totals *totals)
{
	return inquiry_judge(inquiry, &(struct evidence){ .min_time = totals->min_time,
							  .max_time = totals->max_time });
}

void inquiry_add_gap(struct inquiry *inquiry, const struct stream_view *stream, uint32_t cause,
		     const struct totals *totals)
{
	struct gap added = { stream, cause, *totals };
	struct gap *gaps = inquiry->gaps.data;
	size_t count = ARRAY_COUNT(&inquiry->gaps, *gaps);
	size_t i = count;

	if (!inquiry_overlaps(inquiry, totals->min_time, totals->max_time))
		return;
	inquiry->incomplete |= cause == GAP_OVERWRITTEN || cause == GAP_DAMAGED;
	added.totals.min_time = MAX(totals->min_time, 0);
	while (i && (gaps[i - 1].stream != stream || gaps[i - 1].cause != cause))
		i--;

	struct totals *last = i ? &gaps[i - 1].totals : NULL;

	if (last &&
	    (count >= MANY_GAPS || (added.totals.min_time - GAP_MERGE_NS <= last->max_time &&
				    last->min_time - GAP_MERGE_NS <= added.totals.max_time)))
		totals_add(last, &added.totals);
	else if (!array_append(&inquiry->gaps, &added, sizeof(added)))
		inquiry->incomplete = true;
}
