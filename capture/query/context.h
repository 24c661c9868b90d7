/*
 * One query in progress on a local archive: its view, its plan, and what its report will say.
 *
 * query_open() sets everything down to `started_ns`, which only query_swap_scope() changes. The
 * rest is the outcome, to which this folder's scans add and from which report.c makes the report.
 */
#pragma once

#include "capture/expression/list.h"
#include "capture/index/chunk.h"
#include "capture/index/node.h"
#include "capture/query/local.h"
#include "capture/query/node_cache.h"
#include "capture/query/plan.h"
#include "capture/query/prune.h"
#include "capture/writer/view.h"

struct gap {
	const struct stream_view *stream;
	uint32_t cause;
	struct totals totals; /* no packets if their number is unknown */
};

struct query_reads {
	uint64_t slabs;
	uint64_t segments;
	uint64_t chunks;
	uint64_t unindexed_chunks;
	uint64_t packets;
};

struct query_context {
	struct reader_pool *readers;
	struct pooled_reader pooled;
	struct archive_view view;
	struct stream_view *streams[STREAMFS_MAX_STREAMS]; /* those asked about */
	unsigned int stream_count;
	bool leaves_out_cases;

	struct expression *expression;
	struct plan *plan;
	int64_t first; /* inclusive, as is last */
	int64_t last;
	int64_t gaps_first; /* the part of that time whose gaps matter */
	int64_t gaps_last;
	const struct expression *list; /* the test that counts the entries which are seen */
	uint32_t open_flows;
	bool has_passes; /* so it keeps the nodes that it reads */
	bool no_index;
	bool paths_help;
	bool paths_decide;
	bool may_mean_inner;
	struct archive_cancel cancel;
	uint64_t started_ns;

	struct array gaps;
	bool incomplete;
	bool damaged_index;
	uint64_t unkeyed_segments[KEY_KINDS]; /* read for want of such keys */
	uint64_t evicted_flows;
	int64_t names_sought_from; /* 0 unless the search for older names was cut short */
	uint64_t added_fragments;
	bool may_lack_fragments;
	bool missed_inner; /* a tunnelled packet would have matched with "inner" */
	struct node_cache nodes;
	bool failed; /* so its reader is not kept */
	struct query_reads read;
};

/* Close it even if this fails. */
int query_open(struct query_context *query, struct reader_pool *readers,
	       const struct archive_query *request, struct error *error);
void query_close(struct query_context *query);

/* Which packets one pass over the archive is about. */
struct query_scope {
	struct expression *expression;
	struct plan *plan;
	int64_t first;
	int64_t last;
	const struct expression *list;
};

/* Exchanges the query's scope with this one. Call it again after the pass. */
void query_swap_scope(struct query_context *query, struct query_scope *scope);

/* -ECANCELED if the caller has given up. */
int query_poll(const struct query_context *query, struct error *error);

/* By the expression and the time bounds together. */
enum verdict query_prune(const struct query_context *query, const struct synopsis *synopsis);
enum verdict query_prune_times(const struct query_context *query, const struct totals *totals);

static inline bool query_overlaps(const struct query_context *query, int64_t min_time,
				  int64_t max_time)
{
	return prune_interval(min_time, max_time, query->first, query->last) != NONE_MATCH;
}

/* Asking for all that there is cannot be disappointed by what is not there. */
static inline bool query_is_bounded(const struct query_context *query)
{
	return query->gaps_first > 0 || query->gaps_last < PACKET_MAX_TIME;
}

static inline bool query_is_about(const struct query_context *query, int64_t min_time,
				  int64_t max_time)
{
	return prune_interval(min_time, max_time, query->gaps_first, query->gaps_last) !=
	       NONE_MATCH;
}

/* Notes missing packets, if their times are among those asked about. */
void query_add_gap(struct query_context *query, const struct stream_view *stream, uint32_t cause,
		   const struct totals *totals);

/* Gives the chunk's next matching packet; false at its end. Damage ends it, and becomes a gap. */
static inline bool query_next_match(struct query_context *query, const struct stream_view *stream,
				    struct chunk_reader *chunk, struct packet *packet,
				    struct packet_fields *fields)
{
	bool decode = fields || query->expression->kind != EXPRESSION_ALL;
	struct packet_fields own;
	int result;

	if (!fields)
		fields = &own;
	while ((result = chunk_next(chunk, packet)) > 0) {
		query->read.packets++;
		if (packet->time < query->first || packet->time > query->last)
			continue;
		if (!decode)
			break;
		packet_decode(packet, fields);
		if (!expression_matches(query->expression, packet, fields)) {
			if (query->may_mean_inner && fields->layer_count > 1 &&
			    !query->missed_inner)
				query->missed_inner = expression_matches_inside(query->expression,
										packet, fields);
			continue;
		}
		if (query->list)
			list_count_packet(query->list, packet, fields);
		break;
	}
	if (result < 0) {
		struct totals totals = chunk_header_totals(&chunk->header);

		query_add_gap(query, stream, GAP_DAMAGED, &totals);
	}
	return result > 0;
}

/* See archive_cursor_report(). */
json_t *query_report(struct query_context *query);
/* Takes over an answer, which is NULL if it could not be built, and puts the report in it. */
int query_deliver(struct query_context *query, json_t *built, json_t **answer, struct error *error);
