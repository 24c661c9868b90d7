#include "capture/query/index_scan.h"

#include "common/macros.h"

struct index_scan *index_scan_create(struct query_context *query, const struct stream_view *stream,
				     const struct pushdown *pushdown)
{
	static const struct pushdown none;
	struct index_scan *scan = calloc(1, sizeof(*scan));

	if (!scan)
		return NULL;
	scan->fetch.query = query;
	scan->fetch.stream = stream;
	/* Which entries of a list were seen, only the packets can tell. */
	scan->pushdown = pushdown && !query->list ? pushdown : &none;
	if (query->first > query->last)
		scan->stage = SCAN_DONE;
	else if (query->no_index)
		scan->stage = SCAN_REST;
	return scan;
}

void index_scan_destroy(struct index_scan *scan)
{
	if (!scan)
		return;
	fetch_close(&scan->fetch);
	for (int level = 0; level < LEVELS; level++)
		array_free(&scan->levels[level].entries);
	array_free(&scan->section);
	array_free(&scan->verdicts);
	array_free(&scan->signature.slices);
	free(scan);
}

static int take_entry(struct index_scan *scan, struct error *error)
{
	const struct array *entries = &scan->fetch.stream->entries;
	size_t *next = &scan->next_entry;

	if (scan->depth) {
		entries = &scan->levels[scan->depth - 1].entries;
		next = &scan->levels[scan->depth - 1].next;
	}
	if (*next < ARRAY_COUNT(entries, struct index_entry))
		return index_scan_enter(scan, (const struct index_entry *)entries->data + (*next)++,
					error);
	if (scan->depth)
		scan->depth--;
	else
		scan->stage = SCAN_RECENT;
	return 0;
}

static int take_rest(struct index_scan *scan, struct error *error)
{
	const struct stream_view *stream = scan->fetch.stream;
	struct chunk_run run = { .end_ordinal = stream->end_ordinal,
				 .totals.max_time = PACKET_MAX_TIME };

	scan->stage = SCAN_OPEN;
	if (scan->fetch.query->no_index)
		return fetch_start_run(&scan->fetch, &run, error);
	run.after = stream->rest_after;
	return stream->has_rest ? fetch_start_run(&scan->fetch, &run, error) : 0;
}

static int take_open_chunk(struct index_scan *scan, struct chunk_reader *chunk)
{
	const struct array *open = &scan->fetch.stream->open_chunk;

	scan->stage = SCAN_DONE;
	return open->size && !chunk_open(chunk, open->data, open->size);
}

int index_scan_next(struct index_scan *scan, struct chunk_reader *chunk, struct error *error)
{
	int result;

	while (!(result = fetch_next(&scan->fetch, chunk, error))) {
		if (scan->stage == SCAN_ENTRIES)
			result = take_entry(scan, error);
		else if (scan->stage == SCAN_RECENT)
			result = index_scan_take_recent(scan) ? no_memory(error) : 0;
		else if (scan->stage == SCAN_REST)
			result = take_rest(scan, error);
		else if (scan->stage == SCAN_OPEN)
			result = take_open_chunk(scan, chunk);
		else
			return 0;
		if (result)
			break;
	}
	scan->fetch.query->failed |= result < 0 && result != -ECANCELED;
	return result;
}

static int visit_chunk(struct query_context *query, const struct stream_view *stream,
		       const struct packet_visitor *visitor, struct chunk_reader *chunk)
{
	struct packet_fields decoded;
	struct packet_fields *fields = visitor->needs_fields ? &decoded : NULL;
	struct packet packet;

	while (query_next_match(query, stream, chunk, &packet, fields))
		if (visitor->visit(visitor->pushdown.context, stream, &packet, fields))
			return -ENOMEM;
	return 0;
}

int index_scan_visit(struct query_context *query, const struct stream_view *stream,
		     const struct packet_visitor *visitor, struct error *error)
{
	struct index_scan *scan = index_scan_create(query, stream, &visitor->pushdown);
	struct chunk_reader chunk;
	int result = scan ? 0 : no_memory(error);

	while (!result && (result = index_scan_next(scan, &chunk, error)) > 0)
		result = visit_chunk(query, stream, visitor, &chunk) ? no_memory(error) : 0;
	index_scan_destroy(scan);
	return result;
}
