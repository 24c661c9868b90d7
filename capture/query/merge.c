#include "capture/query/merge.h"

#include "common/macros.h"

struct stream_merge *stream_merge_create(struct query_context *query)
{
	struct stream_merge *merge = calloc(1, sizeof(*merge));

	if (!merge)
		return NULL;
	merge->query = query;
	merge->heap.heads = merge->heads;
	for (unsigned int i = 0; i < query->stream_count; i++) {
		merge->sources[i].stream = query->streams[i];
		merge->sources[i].scan = index_scan_create(query, query->streams[i], NULL);
		if (!merge->sources[i].scan) {
			stream_merge_destroy(merge);
			return NULL;
		}
	}
	return merge;
}

int stream_merge_add_fragments(struct stream_merge *merge)
{
	for (unsigned int i = 0; i < merge->query->stream_count; i++) {
		struct stream_scan *source = &merge->sources[i];

		source->fragments =
			fragment_scan_create(merge->query, source->stream, source->scan);
		if (!source->fragments)
			return -ENOMEM;
	}
	return 0;
}

void stream_merge_destroy(struct stream_merge *merge)
{
	for (unsigned int i = 0; merge && i < merge->query->stream_count; i++) {
		fragment_scan_destroy(merge->sources[i].fragments);
		index_scan_destroy(merge->sources[i].scan);
	}
	free(merge);
}

static int advance(struct stream_merge *merge, struct stream_scan *source, struct error *error)
{
	if (source->fragments)
		return fragment_scan_next(source->fragments, &source->packet, error);
	while (!query_next_match(merge->query, source->stream, &source->chunk, &source->packet,
				 NULL)) {
		int result = index_scan_next(source->scan, &source->chunk, error);

		if (result <= 0)
			return result;
	}
	return 1;
}

static struct stream_scan *earliest(const struct stream_merge *merge)
{
	return CONTAINER_OF(merge->heads[0], struct stream_scan, packet);
}

static int start(struct stream_merge *merge, struct error *error)
{
	merge->started = true;
	for (unsigned int i = 0; i < merge->query->stream_count; i++) {
		int result = advance(merge, &merge->sources[i], error);

		if (result < 0)
			return result;
		if (result)
			merge_heap_add(&merge->heap, &merge->sources[i].packet);
	}
	return 0;
}

int stream_merge_next(struct stream_merge *merge, const struct stream_scan **next,
		      struct error *error)
{
	int result = 0;

	if (!merge->started) {
		result = start(merge, error);
	} else if (merge->heap.count) {
		result = advance(merge, earliest(merge), error);
		merge_heap_update(&merge->heap, !result);
	}
	if (result < 0 || !merge->heap.count)
		return MIN(result, 0);
	*next = earliest(merge);
	return 1;
}
