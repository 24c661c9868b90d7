#include "capture/expression/flow_set.h"

#include <errno.h>

#include "common/macros.h"

struct flow_set *flow_set_create(void)
{
	struct flow_set *set = calloc(1, sizeof(*set));

	if (set) {
		set->first = INT64_MAX;
		set->last = INT64_MIN;
	}
	return set;
}

void flow_set_destroy(struct flow_set *set)
{
	if (!set)
		return;
	table_free(&set->rows);
	array_free(&set->spans);
	free(set);
}

static struct flow_span *span_at(const struct flow_set *set, uint32_t link)
{
	return link ? (struct flow_span *)set->spans.data + link - 1 : NULL;
}

static bool is_open(const struct flow_span *span)
{
	return span && span->last == INT64_MAX;
}

int flow_set_begin(struct flow_set *set, const struct flow_tuple *tuple, uint32_t entry)
{
	if (table_reserve(&set->rows, 1, sizeof(struct flow_set_row)))
		return -ENOMEM;

	struct flow_set_row *row = tuple_row(&set->rows, tuple, sizeof(*row));
	const struct flow_span added = { 0, INT64_MAX, entry, row->latest };

	for (struct flow_span *span = span_at(set, row->latest); is_open(span);
	     span = span_at(set, span->earlier))
		if (span->entry == entry)
			return 0;
	if (ARRAY_COUNT(&set->spans, added) == FLOW_SET_MAX_SPANS)
		return -E2BIG;
	if (!array_append(&set->spans, &added, sizeof(added)))
		return -ENOMEM;
	row->latest = ARRAY_COUNT(&set->spans, added);
	return 0;
}

void flow_set_end(struct flow_set *set, const struct flow_tuple *tuple, int64_t first, int64_t last)
{
	const struct flow_set_row *row = tuple_find(&set->rows, tuple);

	for (struct flow_span *span = span_at(set, row ? row->latest : 0); is_open(span);
	     span = span_at(set, span->earlier)) {
		span->first = first;
		span->last = last;
		set->first = MIN(set->first, first);
		set->last = MAX(set->last, last);
	}
}

void flow_set_cover_all_time(struct flow_set *set)
{
	set->first = 0;
	set->last = PACKET_MAX_TIME;
}

static uint32_t latest_span(const struct flow_set *set, const struct packet_layer *layer)
{
	const struct flow_set_row *row;
	struct flow_tuple tuple;

	if (!set->rows.count || !layer)
		return 0;
	flow_tuple_of(layer, &tuple);
	row = tuple_find(&set->rows, &tuple);
	return row ? row->latest : 0;
}

const struct flow_span *flow_set_find(const struct flow_set *set, const struct packet *packet,
				      const struct packet_fields *fields,
				      const struct flow_span *after)
{
	const struct flow_span *span =
		span_at(set, after ? after->earlier : latest_span(set, packet_flow_layer(fields)));

	while (span && (packet->time < span->first || packet->time > span->last))
		span = span_at(set, span->earlier);
	return span;
}
