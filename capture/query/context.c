#include "capture/query/context.h"

#include "capture/query/coverage.h"
#include "capture/query/follow.h"
#include "common/clock.h"
#include "common/macros.h"

/* Losses of one stream and cause merge if they are this close, and any gaps once they are many. */
#define GAP_MERGE_NS 1000000000LL
#define MANY_GAPS 100

static int select_stream(struct query_context *query, const char *name, size_t length,
			 struct error *error)
{
	bool found = false;

	for (unsigned int i = 0; i < query->view.count; i++) {
		struct stream_view *stream = &query->view.streams[i];
		unsigned int selected = 0;

		if (!archive_stream_is_part_of(stream->stream.settings.name, name, length))
			continue;
		found = true;
		while (selected < query->stream_count && query->streams[selected] != stream)
			selected++;
		if (selected == query->stream_count)
			query->streams[query->stream_count++] = stream;
	}
	if (found)
		return 0;
	return error_set(error, -ENOENT,
			 "there is no stream '%.*s'; 'hyperion stream list' names them",
			 (int)MIN(length, STREAMFS_NAME_SIZE), name);
}

static int select_streams(struct query_context *query, const struct archive_query *request,
			  struct error *error)
{
	const char *names = request->streams;
	int result = 0;

	while (names && !result && *(names += strspn(names, ", "))) {
		size_t length = strcspn(names, ", ");

		result = select_stream(query, names, length, error);
		names += length;
	}
	if (!result && !query->stream_count) {
		query->leaves_out_cases = !request->with_cases;
		for (unsigned int i = 0; i < query->view.count; i++)
			if (request->with_cases || !(query->view.streams[i].note.flags & NOTE_HELD))
				query->streams[query->stream_count++] = &query->view.streams[i];
		query->incomplete = query->view.unreadable;
	}
	for (unsigned int i = 0; i < query->stream_count && !result; i++) {
		result = view_load(&query->view, query->streams[i], error);
		query->damaged_index |= query->streams[i]->damaged_catalog;
	}
	return result;
}

static int open_view(struct query_context *query, struct error *error)
{
	struct reader_pool *readers = query->readers;
	int result = 0;

	/* A kept reader may have lost its connection, which a new one puts right. */
	for (int attempt = 0; attempt <= IDLE_READERS; attempt++) {
		result = reader_pool_borrow(readers, &query->pooled, error);
		if (result)
			break;
		result = view_open(&query->view, query->pooled.reader, readers->writer, error);
		if (!result)
			break;
		view_close(&query->view);
		reader_pool_return(readers, &query->pooled, false);
		if (!query->pooled.charged.requests)
			break;
	}
	return result;
}

static void weigh_expression(struct query_context *query)
{
	query->paths_help = paths_help(query->expression);
	query->paths_decide = paths_decide(query->expression);
	query->may_mean_inner = expression_may_mean_inner(query->expression);
}

void query_swap_scope(struct query_context *query, struct query_scope *scope)
{
	struct query_scope own = { query->expression, query->plan, query->first, query->last,
				   query->list };

	query->expression = scope->expression;
	query->plan = scope->plan;
	query->first = scope->first;
	query->last = scope->last;
	query->list = scope->list;
	*scope = own;
	weigh_expression(query);
}

int query_open(struct query_context *query, struct reader_pool *readers,
	       const struct archive_query *request, struct error *error)
{
	int result;

	*query = (struct query_context){ .readers = readers,
					 .first = MAX(request->from, 0),
					 .last = request->to > 0 ? request->to - 1 : -1,
					 .open_flows = request->open_flows ? request->open_flows
									   : DEFAULT_OPEN_FLOWS,
					 .no_index = request->no_index,
					 .cancel = request->cancel,
					 .started_ns = clock_monotonic_ns() };
	result = archive_query_parse(request, &query->expression, error);
	if (result)
		return result;
	expression_narrow_times(query->expression, &query->first, &query->last);
	query->list = expression_find_list(query->expression);
	query->has_passes = expression_follows_flows(query->expression);
	weigh_expression(query);
	result = open_view(query, error);
	if (!result)
		result = select_streams(query, request, error);
	if (!result && query->has_passes)
		result = query_resolve_flows(query, error);
	query->gaps_first = query->first;
	query->gaps_last = query->last;
	expression_narrow_to_events(query->expression, &query->gaps_first, &query->gaps_last);
	if (!result)
		coverage_add_gaps(query);
	if (!result && plan_create(query->expression, &query->plan))
		result = no_memory(error);
	query->failed = result && result != -ENOENT;
	return result;
}

void query_close(struct query_context *query)
{
	view_close(&query->view);
	reader_pool_return(query->readers, &query->pooled, !query->failed);
	node_cache_free(&query->nodes);
	plan_destroy(query->plan);
	expression_free(query->expression);
	array_free(&query->gaps);
}

int query_poll(const struct query_context *query, struct error *error)
{
	if (query->cancel.requested && query->cancel.requested(query->cancel.context))
		return error_set(error, -ECANCELED, "the query was cancelled");
	return 0;
}

enum verdict query_prune(const struct query_context *query, const struct synopsis *synopsis)
{
	enum verdict by_time =
		prune_interval(synopsis->min_time, synopsis->max_time, query->first, query->last);
	enum verdict by_expression = by_time ? prune(query->expression, synopsis) : NONE_MATCH;

	return MIN(by_time, by_expression);
}

enum verdict query_prune_times(const struct query_context *query, const struct totals *totals)
{
	return query_prune(query, &(struct synopsis){ .min_time = totals->min_time,
						      .max_time = totals->max_time });
}

void query_add_gap(struct query_context *query, const struct stream_view *stream, uint32_t cause,
		   const struct totals *totals)
{
	struct gap added = { stream, cause, *totals };
	struct gap *gaps = query->gaps.data;
	size_t count = ARRAY_COUNT(&query->gaps, *gaps);
	size_t i = count;
	bool unreadable = cause == GAP_OVERWRITTEN || cause == GAP_DAMAGED;

	if (unreadable ? !query_overlaps(query, totals->min_time, totals->max_time)
		       : !query_is_about(query, totals->min_time, totals->max_time))
		return;
	query->incomplete |= unreadable;
	added.totals.min_time = MAX(totals->min_time, 0);
	/* A count belongs to the whole gap, but a stretch of time can be cut to the query's. */
	if (!totals->packets && cause >= GAP_LINK_DOWN) {
		added.totals.min_time = MAX(totals->min_time, query->gaps_first);
		added.totals.max_time = MIN(totals->max_time, query->gaps_last);
	}
	while (i && (gaps[i - 1].stream != stream || gaps[i - 1].cause != cause))
		i--;

	struct totals *last = i ? &gaps[i - 1].totals : NULL;
	int64_t slack = cause >= GAP_LINK_DOWN ? 1 : GAP_MERGE_NS;

	if (last && (count >= MANY_GAPS || (added.totals.min_time - slack <= last->max_time &&
					    last->min_time - slack <= added.totals.max_time)))
		totals_add(last, &added.totals);
	else if (!array_append(&query->gaps, &added, sizeof(added)))
		query->incomplete = true;
}
