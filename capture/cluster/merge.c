/* The cursor over a cluster: a heap of calls, ordered by the time of each one's next packet. */
#include <errno.h>

#include "capture/cluster/survey.h"
#include "common/macros.h"

#define REMIND_PERIOD_MS 60000
#define PACKETS_BETWEEN_LOOKS_AT_CLOCK 1024

struct merge {
	struct archive_cursor cursor;
	struct survey *survey;
	bool top_was_given; /* the caller has seen the packet at the top of the heap */
	uint64_t given;
	int64_t reminded_ms;
	size_t count;
	size_t heap[]; /* indices of calls */
};

static struct call *call_at(const struct merge *merge, size_t place)
{
	return &merge->survey->calls[merge->heap[place]];
}

/* Calls are in order of name, which settles ties the same way every time. */
static bool is_before(const struct merge *merge, size_t place, size_t other)
{
	const struct call *one = call_at(merge, place), *two = call_at(merge, other);

	return one->packet.time != two->packet.time ? one->packet.time < two->packet.time
						    : one < two;
}

static void sift_down(struct merge *merge, size_t place)
{
	for (size_t child; (child = 2 * place + 1) < merge->count; place = child) {
		size_t call = merge->heap[place];

		child += child + 1 < merge->count && is_before(merge, child + 1, child);
		if (!is_before(merge, child, place))
			return;
		merge->heap[place] = merge->heap[child];
		merge->heap[child] = call;
	}
}

static int advance(struct merge *merge, struct call *call, struct error *error)
{
	int result = call_next(call, &merge->survey->question.query.cancel);

	return result < 0 ? error_set(error, result, "the query was cancelled") : result;
}

static void remind_monitors(struct merge *merge)
{
	if (++merge->given % PACKETS_BETWEEN_LOOKS_AT_CLOCK ||
	    link_clock_ms() - merge->reminded_ms < REMIND_PERIOD_MS)
		return;
	merge->reminded_ms = link_clock_ms();
	for (size_t place = 0; place < merge->count; place++)
		call_remind(call_at(merge, place));
}

static int merge_next(struct archive_cursor *cursor, struct packet *packet,
		      struct packet_origin *origin, struct error *error)
{
	struct merge *merge = CONTAINER_OF(cursor, struct merge, cursor);
	const struct call *top;

	if (merge->top_was_given) {
		int result = advance(merge, call_at(merge, 0), error);

		if (result < 0)
			return result;
		if (!result)
			merge->heap[0] = merge->heap[--merge->count];
		sift_down(merge, 0);
	}
	merge->top_was_given = merge->count;
	if (!merge->count)
		return 0;
	remind_monitors(merge);
	top = call_at(merge, 0);
	*packet = top->packet;
	if (origin)
		*origin = (struct packet_origin){ top->name->node,
						  *top->stream ? top->stream : NULL };
	return 1;
}

static json_t *merge_report(struct archive_cursor *cursor)
{
	return survey_report(CONTAINER_OF(cursor, struct merge, cursor)->survey);
}

static void merge_close(struct archive_cursor *cursor)
{
	struct merge *merge = CONTAINER_OF(cursor, struct merge, cursor);

	survey_close(merge->survey);
	free(merge->survey);
	free(merge);
}

static int take_first_packets(struct merge *merge, struct error *error)
{
	for (size_t i = 0; i < merge->survey->call_count; i++) {
		struct call *call = &merge->survey->calls[i];
		int result = advance(merge, call, error);

		if (result < 0)
			return result;
		if (!result)
			continue;
		merge->heap[merge->count++] = i;
		merge->cursor.mixed_links |=
			call->mixed_links ||
			call->packet.link_type != call_at(merge, 0)->packet.link_type;
	}
	for (size_t place = merge->count / 2; place--;)
		sift_down(merge, place);
	return 0;
}

int survey_merge(struct survey *survey, struct archive_cursor **cursor, struct error *error)
{
	static const struct archive_cursor_operations operations = { merge_next, merge_report,
								     merge_close };
	struct merge *merge = calloc(1, sizeof(*merge) + survey->call_count * sizeof(size_t));
	int result;

	if (!merge) {
		survey_close(survey);
		free(survey);
		return error_set(error, -ENOMEM, "out of memory for the query");
	}
	merge->cursor.operations = &operations;
	merge->survey = survey;
	merge->reminded_ms = link_clock_ms();
	result = take_first_packets(merge, error);
	if (result)
		merge_close(&merge->cursor);
	else
		*cursor = &merge->cursor;
	return result;
}
