/* A search for packets, behind a cursor. */
#include "capture/query/merge.h"
#include "common/macros.h"

struct packet_search {
	struct archive_cursor cursor;
	struct query_context query;
	struct stream_merge *merge;
	int failure;
	struct error problem;
};

static int search_next(struct archive_cursor *cursor, struct packet *packet,
		       struct packet_origin *origin, struct error *error)
{
	struct packet_search *search = CONTAINER_OF(cursor, struct packet_search, cursor);
	const struct stream_scan *source = NULL;
	int result = search->failure ? search->failure
				     : stream_merge_next(search->merge, &source, &search->problem);

	if (result < 0) {
		search->failure = result;
		search->query.incomplete |= result != -ECANCELED;
		return error_set(error, result, "%s", search->problem.message);
	}
	if (!source)
		return 0;
	*packet = source->packet;
	if (origin)
		*origin = (struct packet_origin){ .stream = source->stream->stream.settings.name };
	return 1;
}

static json_t *search_report(struct archive_cursor *cursor)
{
	return query_report(&CONTAINER_OF(cursor, struct packet_search, cursor)->query);
}

static void search_close(struct archive_cursor *cursor)
{
	struct packet_search *search = CONTAINER_OF(cursor, struct packet_search, cursor);

	stream_merge_destroy(search->merge);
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
	if (!result && !(search->merge = stream_merge_create(&search->query)))
		result = no_memory(error);
	if (!result && search->query.expression->kind != EXPRESSION_ALL &&
	    stream_merge_add_fragments(search->merge))
		result = no_memory(error);
	if (result) {
		search_close(&search->cursor);
		return result;
	}
	search->cursor = (struct archive_cursor){ &operations, has_mixed_links(&search->query) };
	*cursor = &search->cursor;
	return 0;
}
