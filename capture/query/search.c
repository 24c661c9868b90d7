/* A search for packets: one descent for each stream, merged by time. */
#include "capture/query/descent.h"
#include "common/macros.h"

struct source {
	struct descent *descent;
	struct chunk_reader chunk;
	struct packet packet;
};

struct search {
	struct archive_cursor cursor;
	struct inquiry inquiry;
	bool started;
	int failure;
	struct error problem;
	struct source sources[STREAMFS_MAX_STREAMS];
	struct source *heap[STREAMFS_MAX_STREAMS]; /* those that have a packet, earliest first */
	unsigned int heap_count;
};

static int advance(struct search *search, struct source *source)
{
	for (;;) {
		int result =
			inquiry_next_match(&search->inquiry, &source->chunk, &source->packet, NULL);

		if (result > 0)
			return result;
		if (result) {
			struct totals totals = chunk_header_totals(&source->chunk.header);

			inquiry_add_gap(&search->inquiry, source->descent->fetch.stream,
					GAP_DAMAGED, &totals);
		}
		result = descent_next(source->descent, &source->chunk, &search->problem);
		if (result <= 0)
			return result;
	}
}

static bool precedes(const struct source *first, const struct source *second)
{
	return first->packet.time != second->packet.time ? first->packet.time < second->packet.time
							 : first < second;
}

static void sift_down(struct search *search, unsigned int place)
{
	struct source **heap = search->heap;
	struct source *moved = heap[place];

	for (unsigned int child; (child = 2 * place + 1) < search->heap_count; place = child) {
		if (child + 1 < search->heap_count && precedes(heap[child + 1], heap[child]))
			child++;
		if (precedes(moved, heap[child]))
			break;
		heap[place] = heap[child];
	}
	heap[place] = moved;
}

static int start(struct search *search)
{
	search->started = true;
	for (unsigned int i = 0; i < search->inquiry.stream_count; i++) {
		int result = advance(search, &search->sources[i]);

		if (result < 0)
			return result;
		if (result)
			search->heap[search->heap_count++] = &search->sources[i];
	}
	for (unsigned int place = search->heap_count / 2; place--;)
		sift_down(search, place);
	return 0;
}

static int replace_earliest(struct search *search)
{
	int result = advance(search, search->heap[0]);

	if (!result)
		search->heap[0] = search->heap[--search->heap_count];
	sift_down(search, 0);
	return MIN(result, 0);
}

static int search_next(struct archive_cursor *cursor, struct packet *packet,
		       struct packet_origin *origin, struct error *error)
{
	struct search *search = CONTAINER_OF(cursor, struct search, cursor);

	if (!search->started)
		search->failure = start(search);
	else if (!search->failure && search->heap_count)
		search->failure = replace_earliest(search);
	if (search->failure) {
		search->inquiry.incomplete = true;
		return error_set(error, search->failure, "%s", search->problem.message);
	}
	if (!search->heap_count)
		return 0;
	*packet = search->heap[0]->packet;
	if (origin)
		*origin = (struct packet_origin){
			.stream = search->heap[0]->descent->fetch.stream->stream.settings.name
		};
	return 1;
}

static json_t *search_report(struct archive_cursor *cursor)
{
	return inquiry_report(&CONTAINER_OF(cursor, struct search, cursor)->inquiry);
}

static void search_close(struct archive_cursor *cursor)
{
	struct search *search = CONTAINER_OF(cursor, struct search, cursor);

	for (unsigned int i = 0; i < search->inquiry.stream_count; i++)
		descent_destroy(search->sources[i].descent);
	inquiry_close(&search->inquiry);
	free(search);
}

static bool has_mixed_links(const struct inquiry *inquiry)
{
	int known = -1;

	for (unsigned int i = 0; i < inquiry->stream_count; i++) {
		const struct stream_note *note = &inquiry->streams[i]->note;

		if (!note->link_type_count)
			continue;
		if (note->link_type_count > 1 || (known >= 0 && known != note->link_types[0]))
			return true;
		known = note->link_types[0];
	}
	return false;
}

int search_start(struct local_archive *local, const struct archive_query *query,
		 struct archive_cursor **cursor, struct error *error)
{
	static const struct archive_cursor_operations operations = { search_next, search_report,
								     search_close };
	struct search *search = calloc(1, sizeof(*search));
	int result;

	if (!search)
		return no_memory(error);
	result = inquiry_open(&search->inquiry, local, query, error);
	for (unsigned int i = 0; i < search->inquiry.stream_count && !result; i++) {
		search->sources[i].descent =
			descent_create(&search->inquiry, search->inquiry.streams[i], NULL);
		if (!search->sources[i].descent)
			result = no_memory(error);
	}
	if (result) {
		search_close(&search->cursor);
		return result;
	}
	search->cursor = (struct archive_cursor){ &operations, has_mixed_links(&search->inquiry) };
	*cursor = &search->cursor;
	return 0;
}
