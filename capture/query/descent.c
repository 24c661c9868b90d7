#include "capture/query/descent.h"

#include "common/macros.h"

struct descent *descent_create(struct inquiry *inquiry, const struct stream_view *stream,
			       const struct shortcuts *shortcuts)
{
	static const struct shortcuts none;
	struct descent *descent = calloc(1, sizeof(*descent));

	if (!descent)
		return NULL;
	descent->fetch.inquiry = inquiry;
	descent->fetch.stream = stream;
	descent->shortcuts = shortcuts ? shortcuts : &none;
	if (inquiry->first > inquiry->last)
		descent->stage = DESCENT_DONE;
	else if (inquiry->no_index)
		descent->stage = DESCENT_REST;
	return descent;
}

void descent_destroy(struct descent *descent)
{
	if (!descent)
		return;
	fetch_close(&descent->fetch);
	for (int level = 0; level < LEVELS; level++)
		array_free(&descent->levels[level].entries);
	array_free(&descent->section);
	array_free(&descent->signature.slices);
	free(descent);
}

static int take_entry(struct descent *descent, struct error *error)
{
	const struct array *entries = &descent->fetch.stream->entries;
	size_t *next = &descent->next_entry;

	if (descent->depth) {
		entries = &descent->levels[descent->depth - 1].entries;
		next = &descent->levels[descent->depth - 1].next;
	}
	if (*next < ARRAY_COUNT(entries, struct index_entry))
		return descent_enter(descent, (const struct index_entry *)entries->data + (*next)++,
				     error);
	if (descent->depth)
		descent->depth--;
	else
		descent->stage = DESCENT_RECENT;
	return 0;
}

static int take_rest(struct descent *descent, struct error *error)
{
	const struct stream_view *stream = descent->fetch.stream;
	struct run run = { .end_ordinal = stream->end_ordinal, .totals.max_time = PACKET_MAX_TIME };

	descent->stage = DESCENT_OPEN;
	if (descent->fetch.inquiry->no_index)
		return fetch_start_run(&descent->fetch, &run, error);
	run.after = stream->rest_after;
	return stream->has_rest ? fetch_start_run(&descent->fetch, &run, error) : 0;
}

static int take_open_chunk(struct descent *descent, struct chunk_reader *chunk)
{
	const struct array *open = &descent->fetch.stream->open_chunk;

	descent->stage = DESCENT_DONE;
	return open->size && !chunk_open(chunk, open->data, open->size);
}

int descent_next(struct descent *descent, struct chunk_reader *chunk, struct error *error)
{
	int result;

	while (!(result = fetch_next(&descent->fetch, chunk, error))) {
		if (descent->stage == DESCENT_ENTRIES)
			result = take_entry(descent, error);
		else if (descent->stage == DESCENT_RECENT)
			result = descent_take_recent(descent) ? no_memory(error) : 0;
		else if (descent->stage == DESCENT_REST)
			result = take_rest(descent, error);
		else if (descent->stage == DESCENT_OPEN)
			result = take_open_chunk(descent, chunk);
		else
			return 0;
		if (result)
			break;
	}
	descent->fetch.inquiry->failed |= result < 0 && result != -ECANCELED;
	return result;
}

static int visit_chunk(struct inquiry *inquiry, const struct stream_view *stream,
		       const struct packet_visitor *visitor, struct chunk_reader *chunk)
{
	struct packet_fields decoded;
	struct packet_fields *fields = visitor->needs_fields ? &decoded : NULL;
	struct packet packet;
	int found;

	while ((found = inquiry_next_match(inquiry, chunk, &packet, fields)) > 0)
		if (visitor->visit(visitor->shortcuts.context, stream, &packet, fields))
			return -ENOMEM;
	if (found) {
		struct totals totals = chunk_header_totals(&chunk->header);

		inquiry_add_gap(inquiry, stream, GAP_DAMAGED, &totals);
	}
	return 0;
}

int descent_visit(struct inquiry *inquiry, const struct stream_view *stream,
		  const struct packet_visitor *visitor, struct error *error)
{
	struct descent *descent = descent_create(inquiry, stream, &visitor->shortcuts);
	struct chunk_reader chunk;
	int result = descent ? 0 : no_memory(error);

	while (!result && (result = descent_next(descent, &chunk, error)) > 0)
		result = visit_chunk(inquiry, stream, visitor, &chunk) ? no_memory(error) : 0;
	descent_destroy(descent);
	return result;
}
