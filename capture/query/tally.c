#include "capture/query/tally.h"

#include "capture/query/descent.h"
#include "common/macros.h"

#define MAX_STORED_LEAVES 32768

static const struct totals all_time = { .max_time = PACKET_MAX_TIME };

/* Series of protocols beyond the IP numbers. */
enum {
	PROTOCOL_ARP = 256,
	PROTOCOL_OTHER
};

static uint32_t key_of(const struct tally *tally, const struct tree_path *path)
{
	switch (tally->split) {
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

json_t *tally_series_name(const struct tally *tally, const struct series *series)
{
	const struct archive_view *view = &tally->inquiry->view;
	const char *name = tally->split == SPLIT_NONE ? "all" : NULL;

	for (unsigned int i = 0; tally->split == SPLIT_STREAM && i < view->count; i++)
		if (view->streams[i].stream.id == series->key)
			name = view->streams[i].stream.settings.name;
	if (tally->split == SPLIT_SERVICE)
		name = tree_service_name(series->key);
	if (tally->split == SPLIT_PROTOCOL && series->key == PROTOCOL_ARP)
		name = "arp";
	if (tally->split == SPLIT_PROTOCOL && series->key < PROTOCOL_ARP) {
		name = ip_protocol_name(series->key);
		if (!name)
			return json_sprintf("%u", series->key);
	}
	return json_string(name ? name : "other");
}

static bool needs_paths(const struct tally *tally)
{
	return tally->split == SPLIT_PROTOCOL || tally->split == SPLIT_SERVICE;
}

static size_t bucket_of(const struct tally *tally, int64_t time)
{
	if (tally->buckets == 1 || time < tally->origin)
		return 0;
	return MIN((size_t)((time - tally->origin) / tally->step), tally->buckets - 1);
}

static int add(struct tally *tally, const struct tree_path *path, int64_t time, uint64_t packets,
	       uint64_t bytes)
{
	uint32_t key = key_of(tally, path);
	size_t count = ARRAY_COUNT(&tally->series, struct series);
	struct series *series = tally->series.data;
	size_t i = 0;

	while (i < count && series[i].key != key)
		i++;
	if (i == count) {
		struct series added = { key, calloc(2 * tally->buckets, sizeof(*added.sums)) };

		if (!added.sums || !array_append(&tally->series, &added, sizeof(added))) {
			free(added.sums);
			return -ENOMEM;
		}
		series = tally->series.data;
	}

	uint64_t *sums = series[i].sums + 2 * bucket_of(tally, time);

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
	struct tally *tally = context;

	if (needs_paths(tally) ||
	    bucket_of(tally, totals->min_time) != bucket_of(tally, totals->max_time))
		return 0;
	if (add(tally, &(struct tree_path){ .stream = stream->stream.id }, totals->min_time,
		totals->packets, totals->bytes))
		return -ENOMEM;
	return 1;
}

struct leaf_count {
	struct tally *tally;
	const struct totals *totals;
};

static int is_unsettled(void *context, const struct tree_item *item)
{
	const struct leaf_count *count = context;
	struct evidence leaf = evidence_of_branch(count->totals, &item->path, PART_ALL);
	enum verdict verdict = inquiry_judge(count->tally->inquiry, &leaf);

	return verdict == SOME_MAY_MATCH ||
	       (verdict == ALL_MATCH &&
		bucket_of(count->tally, leaf.min_time) != bucket_of(count->tally, leaf.max_time));
}

static int add_leaf(void *context, const struct tree_item *item)
{
	const struct leaf_count *count = context;
	struct evidence leaf = evidence_of_branch(count->totals, &item->path, PART_ALL);

	if (inquiry_judge(count->tally->inquiry, &leaf) != ALL_MATCH)
		return 0;
	return add(count->tally, &item->path, leaf.min_time, item->packets, item->bytes);
}

static int walk_leaves(struct tally *tally, const struct tree *tree, const struct totals *totals,
		       int (*visit)(void *context, const struct tree_item *item))
{
	struct leaf_count count = { tally, totals };

	return tree_walk(tree, &(struct tree_visitor){ .visit = visit, .context = &count });
}

static int join_trees(struct tally *tally)
{
	tally->stored = tree_create(&tree_standard_indexer, LEAVES_TOTALS);
	tally->joined = tree_create_combined();
	return tally->stored && tally->joined ? tree_combine(tally->joined, tally->stored)
					      : -ENOMEM;
}

static void drop_trees(struct tally *tally)
{
	tree_destroy(tally->joined);
	tree_destroy(tally->stored);
	tally->joined = tally->stored = NULL;
}

static int count_joined(struct tally *tally)
{
	int result = tally->joined ? walk_leaves(tally, tally->joined, &all_time, add_leaf) : 0;

	drop_trees(tally);
	return result;
}

static int store_leaf(void *context, const struct tree_item *item)
{
	return tree_add(((struct leaf_count *)context)->tally->stored, item);
}

static int add_paths(void *context, const struct tree *tree, const struct totals *totals,
		     bool lasting)
{
	struct tally *tally = context;
	int result;

	if (walk_leaves(tally, tree, totals, is_unsettled))
		return 0;
	/* Where a bound cuts through a minute, only the node's own times settle its leaves. */
	if (walk_leaves(tally, tree, &all_time, is_unsettled))
		return walk_leaves(tally, tree, totals, add_leaf) ? -ENOMEM : 1;
	result = tally->joined ? 0 : join_trees(tally);
	if (!result)
		result = lasting ? tree_combine(tally->joined, tree)
				 : walk_leaves(tally, tree, totals, store_leaf);
	if (!result && tree_leaf_count(tally->stored) > MAX_STORED_LEAVES)
		result = count_joined(tally);
	return result ? result : 1;
}

int tally_stream(struct tally *tally, const struct stream_view *stream, struct error *error)
{
	struct packet_visitor visitor = {
		.visit = add_packet,
		.needs_fields = needs_paths(tally),
		.shortcuts = { .totals = add_totals, .paths = add_paths, .context = tally },
	};
	int result = descent_visit(tally->inquiry, stream, &visitor, error);

	if (!result && count_joined(tally))
		result = no_memory(error);
	drop_trees(tally);
	return result;
}

void tally_free(struct tally *tally)
{
	struct series *series = tally->series.data;

	for (size_t i = 0; i < ARRAY_COUNT(&tally->series, *series); i++)
		free(series[i].sums);
	array_free(&tally->series);
}

int tally_count(struct inquiry *inquiry, const struct stream_view *stream, struct totals *sum,
		struct error *error)
{
	struct tally tally = { .inquiry = inquiry, .buckets = 1 };
	int result = tally_stream(&tally, stream, error);
	const struct series *series = tally.series.data;

	if (tally.series.size) {
		sum->packets += series->sums[0];
		sum->bytes += series->sums[1];
	}
	tally_free(&tally);
	return result;
}

int tally_extent(struct inquiry *inquiry, const struct stream_view *stream, struct totals *extent,
		 struct streamfs_usage usage[STREAMFS_LANES], struct error *error)
{
	const struct streamfs_usage *data = &usage[LANE_DATA];
	int result = streamfs_usage(inquiry->view.reader, stream->stream.id, usage, error);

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
	struct inquiry inquiry;
	int result = inquiry_open(&inquiry, local, &question->query, error);

	for (unsigned int i = 0; i < inquiry.stream_count && !result; i++)
		result = tally_count(&inquiry, inquiry.streams[i], &sum, error);
	if (!result)
		result = inquiry_deliver(&inquiry,
					 json_pack("{sI sI}", "packets", (json_int_t)sum.packets,
						   "bytes", (json_int_t)sum.bytes),
					 answer, error);
	inquiry_close(&inquiry);
	return result;
}
