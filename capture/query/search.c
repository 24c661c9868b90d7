/* A search for packets: one index scan for each stream, merged by time. */
#include "capture/query/index_scan.h"
#include "capture/query/merge_heap.h"
#include "common/macros.h"

struct stream_scan {
	const struct stream_view *stream;
	struct index_scan *scan;
	struct chunk_reader chunk;
	struct packet packet;
};

struct packet_search {
	struct archive_cursor cursor;
	struct query_context query;
	bool started;
	int failure;
	struct error problem;
	struct stream_scan sources[STREAMFS_MAX_STREAMS];
	struct packet *heads[STREAMFS_MAX_STREAMS];
	struct merge_heap heap; /* of the sources that have a packet */
};

static int advance(struct packet_search *search, struct stream_scan *source)
{
	while (!query_next_match(&search->query, source->stream, &source->chunk, &source->packet,
				 NULL)) {
		int result = index_scan_next(source->scan, &source->chunk, &search->problem);

		if (result <= 0)
			return result;
	}
	return 1;
}

static struct stream_scan *earliest(const struct packet_search *search)
{
	return CONTAINER_OF(search->heads[0], struct stream_scan, packet);
}

static int start(struct packet_search *search)
{
	search->started = true;
	search->heap.heads = search->heads;
	for (unsigned int i = 0; i < search->query.stream_count; i++) {
		int result = advance(search, &search->sources[i]);

		if (result < 0)
			return result;
		if (result)
			merge_heap_add(&search->heap, &search->sources[i].packet);
	}
	return 0;
}

static int replace_earliest(struct packet_search *search)
{
	int result = advance(search, earliest(search));

	merge_heap_update(&search->heap, !result);
	return MIN(result, 0);
}

static int search_next(struct archive_cursor *cursor, struct packet *packet,
		       struct packet_origin *origin, struct error *error)
{
	struct packet_search *search = CONTAINER_OF(cursor, struct packet_search, cursor);

	if (!search->started)
		search->failure = start(search);
	else if (!search->failure && search->heap.count)
		search->failure = replace_earliest(search);
	if (search->failure) {
		search->query.incomplete = true;
		return error_set(error, search->failure, "%s", search->problem.message);
	}
	if (!search->heap.count)
		return 0;
	*packet = *search->heads[0];
	if (origin)
		*origin = (struct packet_origin){
			.stream = earliest(search)->stream->stream.settings.name
		};
	return 1;
}

static json_t *search_report(struct archive_cursor *cursor)
{
	return query_report(&CONTAINER_OF(cursor, struct packet_search, cursor)->query);
}

static void search_close(struct archive_cursor *cursor)
{
	struct packet_search *search = CONTAINER_OF(cursor, struct packet_search, cursor);

	for (unsigned int i = 0; i < search->query.stream_count; i++)
		index_scan_destroy(search->sources[i].scan);
	query_close(&search->query);
	free(search);
}

static bool has_mixed_links(const struct query_context *query)
{
	int known = -1;

	for (unsigned int i = 0; i < query->stream_count; i++) {
		const struct stream_note *note = &query->streams[i]->note;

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
	struct packet_search *search = calloc(1, sizeof(*search));
	int result;

	if (!search)
		return no_memory(error);
	result = query_open(&search->query, &local->readers, query, error);
	for (unsigned int i = 0; i < search->query.stream_count && !result; i++) {
		search->sources[i].stream = search->query.streams[i];
		search->sources[i].scan =
			index_scan_create(&search->query, search->query.streams[i], NULL);
		if (!search->sources[i].scan)
			result = no_memory(error);
	}
	if (result) {
		search_close(&search->cursor);
		return result;
	}
	search->cursor = (struct archive_cursor){ &operations, has_mixed_links(&search->query) };
	*cursor = &search->cursor;
	return 0;
}
