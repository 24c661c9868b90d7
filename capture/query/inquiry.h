/* One query in progress on a local archive: its view, its plan, and what its report will say. */
#pragma once

#include "capture/index/chunk.h"
#include "capture/index/node.h"
#include "capture/index/view.h"
#include "capture/query/judge.h"
#include "capture/query/local.h"
#include "capture/query/plan.h"

struct gap {
	const struct stream_view *stream;
	uint32_t cause;
	struct totals totals; /* no packets if their number is unknown */
};

struct inquiry {
	struct local_archive *archive;
	struct lent_reader lent;
	struct archive_view view;
	struct stream_view *streams[STREAMFS_MAX_STREAMS]; /* those asked about */
	unsigned int stream_count;

	struct expression *expression;
	struct plan *plan;
	int64_t first; /* inclusive, as is last */
	int64_t last;
	bool no_index;
	bool paths_help;
	bool paths_decide;
	struct archive_cancel cancel;

	uint64_t started_ns;
	struct array gaps;
	bool incomplete;
	bool damaged_index;
	bool failed; /* so its reader is not kept */
	struct {
		uint64_t slabs;
		uint64_t segments;
		uint64_t chunks;
		uint64_t unindexed_chunks;
		uint64_t packets;
	} read;
};

/* Close it even if this fails. */
int inquiry_open(struct inquiry *inquiry, struct local_archive *archive,
		 const struct archive_query *query, struct error *error);
void inquiry_close(struct inquiry *inquiry);

/* -ECANCELED if the caller has given up. */
int inquiry_poll(const struct inquiry *inquiry, struct error *error);

/* By the expression and the time bounds together. */
enum verdict inquiry_judge(const struct inquiry *inquiry, const struct evidence *evidence);
enum verdict inquiry_judge_times(const struct inquiry *inquiry, const struct totals *totals);

static inline bool inquiry_overlaps(const struct inquiry *inquiry, int64_t min_time,
				    int64_t max_time)
{
	return judge_interval(min_time, max_time, inquiry->first, inquiry->last) != NONE_MATCH;
}

/* Returns 1 with the chunk's next matching packet, 0 at its end, or -EBADMSG. */
static inline int inquiry_next_match(struct inquiry *inquiry, struct chunk_reader *chunk,
				     struct packet *packet, struct packet_fields *fields)
{
	bool decode = fields || inquiry->expression->kind != EXPRESSION_ALL;
	struct packet_fields own;
	int result;

	if (!fields)
		fields = &own;
	while ((result = chunk_next(chunk, packet)) > 0) {
		inquiry->read.packets++;
		if (packet->time < inquiry->first || packet->time > inquiry->last)
			continue;
		if (!decode)
			break;
		packet_decode(packet, fields);
		if (expression_matches(inquiry->expression, packet, fields))
			break;
	}
	return result;
}

/* Notes missing packets, if their times are among those asked about. */
void inquiry_add_gap(struct inquiry *inquiry, const struct stream_view *stream, uint32_t cause,
		     const struct totals *totals);

/* See archive_cursor_report(). */
json_t *inquiry_report(struct inquiry *inquiry);
/* Takes over an answer, which is NULL if it could not be built, and puts the report in it. */
int inquiry_deliver(struct inquiry *inquiry, json_t *built, json_t **answer, struct error *error);

/* RFC 3339, or null for a time that no packet can have. */
json_t *json_of_time(int64_t time);
