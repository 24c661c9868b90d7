/* The cursor over a cluster: a heap of calls, ordered by the time of each one's next packet. */
#include <errno.h>

#include "capture/cluster/fanout.h"
#include "capture/query/merge_heap.h"
#include "common/macros.h"

#define REMIND_PERIOD_MS 60000
#define PACKETS_BETWEEN_LOOKS_AT_CLOCK 1024

struct merge {
	struct archive_cursor cursor;
	struct fanout *fanout;
	bool top_was_given; /* the caller has seen the packet at the top of the heap */
	uint64_t given;
	int64_t reminded_ms;
	struct merge_heap heap; /* of the calls that have a packet; they are in order of name */
	struct packet *heads[];
};

static struct call *call_at(const struct merge *merge, size_t place)
{
	return CONTAINER_OF(merge->heads[place], struct call, packet);
}

static int advance(struct merge *merge, struct call *call, struct error *error)
{
	int result = call_next(call, &merge->fanout->question.query.cancel);

	return result < 0 ? error_set(error, result, "the query was cancelled") : result;
}

static void remind_monitors(struct merge *merge)
{
	if (++merge->given % PACKETS_BETWEEN_LOOKS_AT_CLOCK ||
	    link_clock_ms() - merge->reminded_ms < REMIND_PERIOD_MS)
		return;
	merge->reminded_ms = link_clock_ms();
	for (size_t place = 0; place < merge->heap.count; place++)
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
		merge_heap_update(&merge->heap, !result);
	}
	merge->top_was_given = merge->heap.count;
	if (!merge->heap.count)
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
	struct fanout *fanout = CONTAINER_OF(cursor, struct merge, cursor)->fanout;

	/* The reader may have stopped early, as after --limit. */
	for (size_t i = 0; i < fanout->call_count; i++)
		call_stop(&fanout->calls[i]);
	fanout_wait(fanout, NULL);
	return fanout_report(fanout);
}

static void merge_close(struct archive_cursor *cursor)
{
	struct merge *merge = CONTAINER_OF(cursor, struct merge, cursor);

	fanout_close(merge->fanout);
	free(merge->fanout);
	free(merge);
}

static int take_first_packets(struct merge *merge, struct error *error)
{
	for (size_t i = 0; i < merge->fanout->call_count; i++) {
		struct call *call = &merge->fanout->calls[i];
		int result = advance(merge, call, error);

		if (result < 0)
			return result;
		if (!result)
			continue;
		merge_heap_add(&merge->heap, &call->packet);
		merge->cursor.mixed_links |=
			call->mixed_links ||
			call->packet.link_type != call_at(merge, 0)->packet.link_type;
	}
	return 0;
}

int fanout_merge(struct fanout *fanout, struct archive_cursor **cursor, struct error *error)
{
	static const struct archive_cursor_operations operations = { merge_next, merge_report,
								     merge_close };
	struct merge *merge =
		calloc(1, sizeof(*merge) + fanout->call_count * sizeof(struct packet *));
	int result;

	if (!merge)
		return error_set(error, -ENOMEM, "out of memory for the query");
	merge->cursor.operations = &operations;
	merge->fanout = fanout;
	merge->heap.heads = merge->heads;
	merge->reminded_ms = link_clock_ms();
	result = take_first_packets(merge, error);
	if (result)
		free(merge);
	else
		*cursor = &merge->cursor;
	return result;
}
