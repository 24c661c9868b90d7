#include "capture/query/histogram.h"

#include "capture/query/fragments.h"
#include "common/macros.h"

#define MAX_STORED_LEAVES 32768

static const struct totals all_time = { .max_time = PACKET_MAX_TIME };

/* Series of protocols beyond the IP numbers. */
enum {
	PROTOCOL_ARP = 256,
	PROTOCOL_OTHER
};

static uint32_t key_of(const struct histogram *histogram, const struct tree_path *path)
{
	switch (histogram->split) {
	case SPLIT_STREAM:
		return path->stream;
	case SPLIT_PROTOCOL:
		if (path->flags & PATH_HAS_LAYER)
			return path->protocol;
		return path->features & FEATURE_ARP ? PROTOCOL_ARP : PROTOCOL_OTHER;
	case SPLIT_SERVICE:
		return path->service;
	default:
		return 0;
	}
}

json_t *histogram_series_name(const struct histogram *histogram, const struct series *series)
{
	const struct archive_view *view = &histogram->query->view;
	const char *name = histogram->split == SPLIT_NONE ? "all" : NULL;

	for (unsigned int i = 0; histogram->split == SPLIT_STREAM && i < view->count; i++)
		if (view->streams[i].stream.id == series->key)
			name = view->streams[i].stream.settings.name;
	if (histogram->split == SPLIT_SERVICE)
		name = tree_service_name(series->key);
	if (histogram->split == SPLIT_PROTOCOL && series->key == PROTOCOL_ARP)
		name = "arp";
	if (histogram->split == SPLIT_PROTOCOL && series->key < PROTOCOL_ARP) {
		name = ip_protocol_name(series->key);
		if (!name)
			return json_sprintf("%u", series->key);
	}
	return json_string(name ? name : "other");
}

static bool needs_paths(const struct histogram *histogram)
{
	return histogram->split == SPLIT_PROTOCOL || histogram->split == SPLIT_SERVICE;
}

static size_t bucket_of(const struct histogram *histogram, int64_t time)
{
	if (histogram->buckets == 1 || time < histogram->origin)
		return 0;
	return MIN((size_t)((time - histogram->origin) / histogram->step), histogram->buckets - 1);
}

static int add(struct histogram *histogram, const struct tree_path *path, int64_t time,
	       uint64_t packets, uint64_t bytes)
{
	uint32_t key = key_of(histogram, path);
	size_t count = ARRAY_COUNT(&histogram->series, struct series);
	struct series *series = histogram->series.data;
	size_t i = 0;

	while (i < count && series[i].key != key)
		i++;
	if (i == count) {
		struct series added = { key, calloc(2 * histogram->buckets, sizeof(*added.sums)) };

		if (!added.sums || !array_append(&histogram->series, &added, sizeof(added))) {
			free(added.sums);
			return -ENOMEM;
		}
		series = histogram->series.data;
	}

	uint64_t *sums = series[i].sums + 2 * bucket_of(histogram, time);

	sums[0] += packets;
	sums[1] += bytes;
	return 0;
}

static int add_packet(void *context, const struct stream_view *stream, const struct packet *packet,
		      const struct packet_fields *fields)
{
	struct tree_path path = { .stream = stream->stream.id };

	if (fields)
		tree_path_classify(&path, fields);
	return add(context, &path, packet->time, 1, packet->wire_length);
}

static int add_totals(void *context, const struct stream_view *stream, const struct totals *totals)
{
	struct histogram *histogram = context;

	if (needs_paths(histogram) ||
	    bucket_of(histogram, totals->min_time) != bucket_of(histogram, totals->max_time))
		return 0;
	if (add(histogram, &(struct tree_path){ .stream = stream->stream.id }, totals->min_time,
		totals->packets, totals->bytes))
		return -ENOMEM;
	return 1;
}

struct leaf_count {
	struct histogram *histogram;
	const struct totals *totals;
};

static int is_undecided(void *context, const struct tree_item *item)
{
	const struct leaf_count *count = context;
	struct synopsis leaf = synopsis_of_branch(count->totals, &item->path, PART_ALL);
	enum verdict verdict = query_prune(count->histogram->query, &leaf);

	/* Its other fragments count too, and may have a path that does not match. */
	if (verdict == ALL_MATCH && item->path.flags & PATH_LEADS_FRAGMENTS &&
	    count->histogram->adds_fragments && count->histogram->query->paths_help)
		return true;
	return verdict == SOME_MAY_MATCH ||
	       (verdict == ALL_MATCH && bucket_of(count->histogram, leaf.min_time) !=
						bucket_of(count->histogram, leaf.max_time));
}

static int add_leaf(void *context, const struct tree_item *item)
{
	const struct leaf_count *count = context;
	struct synopsis leaf = synopsis_of_branch(count->totals, &item->path, PART_ALL);

	if (query_prune(count->histogram->query, &leaf) != ALL_MATCH)
		return 0;
	return add(count->histogram, &item->path, leaf.min_time, item->packets, item->bytes);
}

static int walk_leaves(struct histogram *histogram, const struct tree *tree,
		       const struct totals *totals,
		       int (*visit)(void *context, const struct tree_item *item))
{
	struct leaf_count count = { histogram, totals };

	return tree_walk(tree, &(struct tree_visitor){ .visit = visit, .context = &count });
}

static int join_trees(struct histogram *histogram)
{
	histogram->stored = tree_create(&tree_standard_indexer, LEAVES_TOTALS);
	histogram->joined = tree_create_combined();
	return histogram->stored && histogram->joined
		       ? tree_combine(histogram->joined, histogram->stored)
		       : -ENOMEM;
}

static void drop_trees(struct histogram *histogram)
{
	tree_destroy(histogram->joined);
	tree_destroy(histogram->stored);
	histogram->joined = histogram->stored = NULL;
}

static int count_joined(struct histogram *histogram)
{
	int result = histogram->joined
			     ? walk_leaves(histogram, histogram->joined, &all_time, add_leaf)
			     : 0;

	drop_trees(histogram);
	return result;
}

static int store_leaf(void *context, const struct tree_item *item)
{
	return tree_add(((struct leaf_count *)context)->histogram->stored, item);
}

static int add_paths(void *context, const struct tree *tree, const struct totals *totals,
		     bool lasting)
{
	struct histogram *histogram = context;
	int result;

	if (walk_leaves(histogram, tree, totals, is_undecided))
		return 0;
	/* Where a bound cuts through a minute, only the node's own times decide its leaves. */
	if (walk_leaves(histogram, tree, &all_time, is_undecided))
		return walk_leaves(histogram, tree, totals, add_leaf) ? -ENOMEM : 1;
	result = histogram->joined ? 0 : join_trees(histogram);
	if (!result)
		result = lasting ? tree_combine(histogram->joined, tree)
				 : walk_leaves(histogram, tree, totals, store_leaf);
	if (!result && tree_leaf_count(histogram->stored) > MAX_STORED_LEAVES)
		result = count_joined(histogram);
	return result ? result : 1;
}

int histogram_stream(struct histogram *histogram, const struct stream_view *stream,
		     struct error *error)
{
	struct packet_visitor visitor = {
		.visit = add_packet,
		.needs_fields = needs_paths(histogram),
		.pushdown = { .totals = add_totals, .paths = add_paths, .context = histogram },
	};
	int result = (histogram->adds_fragments ? fragment_scan_visit : index_scan_visit)(
		histogram->query, stream, &visitor, error);

	if (!result && count_joined(histogram))
		result = no_memory(error);
	drop_trees(histogram);
	return result;
}

void histogram_free(struct histogram *histogram)
{
	struct series *series = histogram->series.data;

	for (size_t i = 0; i < ARRAY_COUNT(&histogram->series, *series); i++)
		free(series[i].sums);
	array_free(&histogram->series);
}

int histogram_count(struct query_context *query, const struct stream_view *stream,
		    struct totals *sum, struct error *error)
{
	struct histogram histogram = { .query = query, .buckets = 1, .adds_fragments = true };
	int result = histogram_stream(&histogram, stream, error);
	const struct series *series = histogram.series.data;

	if (histogram.series.size) {
		sum->packets += series->sums[0];
		sum->bytes += series->sums[1];
	}
	histogram_free(&histogram);
	return result;
}

int histogram_extent(struct query_context *query, const struct stream_view *stream,
		     struct totals *extent, struct streamfs_usage usage[STREAMFS_LANES],
		     struct error *error)
{
	const struct streamfs_usage *data = &usage[LANE_DATA];
	int result = streamfs_usage(query->view.reader, stream->stream.id, usage, error);

	if (result)
		return result;
	if (data->min_time <= data->max_time)
		totals_add(extent, &(struct totals){ data->min_time, data->max_time, 0, 0 });
	if (stream->open_chunk.size)
		totals_add(extent, &(struct totals){ stream->open_row.totals.min_time,
						     stream->open_row.totals.max_time, 0, 0 });
	return 0;
}

int answer_count(struct local_archive *local, const struct archive_question *question,
		 json_t **answer, struct error *error)
{
	struct totals sum = { 0 };
	struct query_context query;
	int result = query_open(&query, &local->readers, &question->query, error);

	for (unsigned int i = 0; i < query.stream_count && !result; i++)
		result = histogram_count(&query, query.streams[i], &sum, error);
	if (!result)
		result = query_deliver(&query,
				       json_pack("{sI sI}", "packets", (json_int_t)sum.packets,
						 "bytes", (json_int_t)sum.bytes),
				       answer, error);
	query_close(&query);
	return result;
}
