#include "capture/query/fetch.h"

#include "common/macros.h"

/* Read-ahead starts small, for callers that stop early. The streams of a query share its limit. */
#define FIRST_READ_AHEAD (128U << 10)
#define MAX_READ_AHEAD (4U << 20)

static struct member_set choose_batch(struct fetch *fetch, size_t *size)
{
	size_t limit = MAX_READ_AHEAD / fetch->query->stream_count;
	struct member_set batch = { 0 };

	fetch->read_ahead = MIN(MAX(2 * fetch->read_ahead, FIRST_READ_AHEAD), limit);
	for (*size = 0; members_any(fetch->wanted) && *size < fetch->read_ahead;) {
		unsigned int chunk = members_take(&fetch->wanted);

		members_add(&batch, chunk);
		fetch->offsets[chunk] = *size;
		*size += streamfs_handle_length(fetch->rows[chunk].handle);
	}
	return batch;
}

static int read_batch(struct fetch *fetch, struct error *error)
{
	const struct archive_view *view = &fetch->query->view;
	struct streamfs_part parts[MAX_MEMBERS];
	unsigned int chunk_of_part[MAX_MEMBERS];
	size_t count = 0;
	size_t size;
	struct member_set batch = choose_batch(fetch, &size);

	fetch->bytes.size = 0;
	if (!array_extend(&fetch->bytes, size))
		return no_memory(error);
	fetch->ready = batch;
	while (members_any(batch)) {
		unsigned int chunk = members_take(&batch);
		struct streamfs_handle handle = fetch->rows[chunk].handle;
		struct streamfs_part part = { .handle = handle,
					      .length = streamfs_handle_length(handle),
					      .buffer = (char *)fetch->bytes.data +
							fetch->offsets[chunk] };

		fetch->results[chunk] = 0;
		if (view_copy_chunk(view, fetch->references[chunk], part.buffer, part.length))
			continue;
		chunk_of_part[count] = chunk;
		parts[count++] = part;
	}
	if (count)
		streamfs_read_parts(view->reader, parts, count, error);
	for (size_t i = 0; i < count; i++) {
		if (parts[i].result && !gap_cause_of(parts[i].result))
			return parts[i].result;
		fetch->results[chunk_of_part[i]] = parts[i].result;
	}
	return 0;
}

static int hand_out(struct fetch *fetch, struct chunk_reader *chunk)
{
	unsigned int number = members_take(&fetch->ready);
	const struct chunk_row *row = &fetch->rows[number];
	int result = fetch->results[number];

	if (!result)
		result = chunk_open(chunk, (char *)fetch->bytes.data + fetch->offsets[number],
				    streamfs_handle_length(row->handle));
	if (result)
		query_add_gap(fetch->query, fetch->stream, gap_cause_of(result), &row->totals);
	return !result;
}

static void end_run(struct fetch *fetch)
{
	streamfs_cursor_close(fetch->cursor);
	fetch->cursor = NULL;
	fetch->run.end_ordinal = 0;
}

int fetch_start_run(struct fetch *fetch, const struct chunk_run *run, struct error *error)
{
	const struct query_context *query = fetch->query;
	bool has_first = streamfs_handle_is_set(run->first);
	struct streamfs_selection selection = { .stream = fetch->stream->stream.id,
						.lane = LANE_DATA,
						.from = MAX(query->first, run->totals.min_time),
						.to = MIN(query->last, run->totals.max_time),
						.after = has_first ? run->first : run->after,
						.payloads = true };

	if (selection.from > selection.to)
		return 0;
	fetch->run = *run;
	/* A cursor can only start after a record, so the first is fetched by its handle. */
	if (has_first && !streamfs_expired(query->view.reader, run->first)) {
		fetch->rows[0] =
			(struct chunk_row){ .handle = run->first,
					    .totals = { .min_time = run->totals.min_time,
							.max_time = run->totals.max_time } };
		fetch->references[0] = (struct chunk_reference){ 0 };
		fetch->wanted = members_only(0);
	}
	return streamfs_cursor_open(query->view.reader, &selection, &fetch->cursor, error);
}

/* Returns whether a chunk of the run has packets to search. */
static bool admit_to_run(struct fetch *fetch, const struct chunk_header *header)
{
	struct totals totals = chunk_header_totals(header);
	bool inside = header->ordinal >= fetch->run.first_ordinal &&
		      header->ordinal < fetch->run.end_ordinal;

	if (header->ordinal + 1 >= fetch->run.end_ordinal)
		fetch->run.end_ordinal = 0;
	if (inside && header->gap_cause)
		query_add_gap(fetch->query, fetch->stream, header->gap_cause, &totals);
	fetch->query->read.unindexed_chunks += inside;
	return inside && !header->gap_cause;
}

static int step_run(struct fetch *fetch, struct chunk_reader *chunk, struct error *error)
{
	struct streamfs_record record;
	const void *bytes;
	int result = fetch->run.end_ordinal
			     ? streamfs_cursor_next(fetch->cursor, &record, &bytes, error)
			     : 0;

	if (!result) {
		end_run(fetch);
		return 0;
	}
	if (result > 0)
		result = chunk_open(chunk, bytes, record.length);
	if (!result)
		return 1;
	if (!gap_cause_of(result))
		return result;
	query_add_gap(fetch->query, fetch->stream, gap_cause_of(result),
		      &(struct totals){ .min_time = record.min_time, .max_time = record.max_time });
	return 0;
}

int fetch_next(struct fetch *fetch, struct chunk_reader *chunk, struct error *error)
{
	int result = 0;

	while (!result) {
		if (members_any(fetch->ready)) {
			result = hand_out(fetch, chunk);
		} else if (members_any(fetch->wanted) || fetch->cursor) {
			result = query_poll(fetch->query, error);
			if (!result)
				result = members_any(fetch->wanted) ? read_batch(fetch, error)
								    : step_run(fetch, chunk, error);
		} else {
			return 0;
		}
		if (result > 0 && fetch->cursor)
			result = admit_to_run(fetch, &chunk->header);
	}
	fetch->query->read.chunks += result > 0;
	return result;
}

void fetch_close(struct fetch *fetch)
{
	end_run(fetch);
	array_free(&fetch->bytes);
}
