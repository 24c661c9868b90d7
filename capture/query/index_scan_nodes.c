/* What an index scan does at each kind of node. Below an unreadable one, every chunk is read. */
#include "capture/index/catalog.h"
#include "capture/index/segment.h"
#include "capture/index/slab.h"
#include "capture/query/index_scan.h"
#include "common/macros.h"

/* Reading a segment's tree costs about as much as a fraction of one chunk. */
#define CHUNKS_WORTH_A_TREE 2
/* Of so few keys, the first mostly spares the reads for the others. */
#define FEW_KEYS 8

/* What slabs and segments have in common. */
struct node_info {
	const struct index_entry *entry;
	struct stored_node *node;
	const struct ranges *ranges;
	struct section tree;
	struct section rankings;
};

static enum verdict prune_node(const struct query_context *query, const struct node_info *info)
{
	const struct totals *totals = &info->entry->totals;

	if (!totals->packets)
		return NONE_MATCH;
	return query_prune(query, &(struct synopsis){ .min_time = totals->min_time,
						      .max_time = totals->max_time,
						      .ranges = info->ranges });
}

static int read_tree(struct index_scan *scan, const struct node_info *info, struct tree **tree,
		     struct error *error)
{
	enum tree_leaves leaves =
		info->entry->level == LEVEL_SEGMENT ? LEAVES_DESCRIPTORS : LEAVES_TOTALS;
	int result = node_read_section(info->node, info->tree, &scan->section, error);

	if (result)
		return result;
	result = tree_decode(scan->section.data, scan->section.size, leaves,
			     scan->fetch.stream->stream.id, tree);
	return result == -ENOMEM ? no_memory(error) : result;
}

/* Returns 1 if a pushdown has counted the node's packets. */
static int push_down(struct index_scan *scan, const struct node_info *info, enum verdict verdict,
		     struct error *error)
{
	const struct pushdown *pushdown = scan->pushdown;
	const struct query_context *query = scan->fetch.query;
	struct tree *tree;
	int result;

	if (!entry_is_whole(query->view.reader, info->entry))
		return 0;
	if (pushdown->rankings && verdict == ALL_MATCH) {
		result = node_read_section(info->node, info->rankings, &scan->section, error);
		if (result)
			return result;
		result = pushdown->rankings(pushdown->context, scan->section.data,
					    scan->section.size);
	} else if (pushdown->paths && query->paths_decide) {
		result = read_tree(scan, info, &tree, error);
		if (result)
			return result;
		result = pushdown->paths(pushdown->context, tree, &info->entry->totals, false);
		tree_destroy(tree);
	} else {
		return 0;
	}
	return result == -ENOMEM ? no_memory(error) : result;
}

struct path_search {
	const struct query_context *query;
	const struct totals *totals;
	struct member_set chunks;
};

static bool branch_may_match(void *context, const struct tree_path *path, unsigned int known)
{
	const struct path_search *search = context;
	struct synopsis synopsis = synopsis_of_branch(search->totals, path, known);

	return query_prune(search->query, &synopsis) != NONE_MATCH;
}

static int collect_chunks(void *context, const struct tree_item *item)
{
	struct path_search *search = context;

	search->chunks = members_or(search->chunks, item->chunks);
	return 0;
}

static struct member_set chunks_by_path(const struct query_context *query, const struct tree *tree,
					const struct totals *totals)
{
	struct path_search search = { .query = query, .totals = totals };

	tree_walk(tree, &(struct tree_visitor){ branch_may_match, collect_chunks, &search });
	return search.chunks;
}

/* Reports the gaps among `rows`, and has the fetch read those `candidates` that are needed. */
static int choose_chunks(struct index_scan *scan, struct member_set rows,
			 struct member_set candidates)
{
	const struct pushdown *pushdown = scan->pushdown;
	struct fetch *fetch = &scan->fetch;

	while (members_any(rows)) {
		unsigned int chunk = members_take(&rows);
		const struct chunk_row *row = &fetch->rows[chunk];
		enum verdict verdict = NONE_MATCH;
		int taken = 0;

		if (streamfs_handle_is_set(row->handle) &&
		    streamfs_expired(fetch->query->view.reader, row->handle))
			continue;
		if (row->gap_cause)
			query_add_gap(fetch->query, fetch->stream, row->gap_cause, &row->totals);
		else if (members_has(candidates, chunk))
			verdict = query_prune_times(fetch->query, &row->totals);
		if (verdict == ALL_MATCH && pushdown->totals)
			taken = pushdown->totals(pushdown->context, fetch->stream, &row->totals);
		if (taken < 0)
			return taken;
		if (verdict != NONE_MATCH && !taken)
			members_add(&fetch->wanted, chunk);
	}
	return 0;
}

static const struct member_set *verdicts_above(const struct index_scan *scan)
{
	return scan->has_verdicts ? scan->verdicts.data : NULL;
}

static struct member_set *clear_verdicts(struct index_scan *scan)
{
	size_t size = plan_key_count(scan->fetch.query->plan) * sizeof(struct member_set);

	scan->verdicts.size = 0;
	return array_extend(&scan->verdicts, size) ? memset(scan->verdicts.data, 0, size) : NULL;
}

static uint64_t count_open_keys(const struct index_scan *scan)
{
	const struct member_set *verdicts = verdicts_above(scan);
	uint32_t count = plan_key_count(scan->fetch.query->plan);
	uint64_t open = 0;

	for (uint32_t i = 0; i < count && verdicts; i++)
		open += members_has(verdicts[i], scan->place);
	return verdicts ? open : count;
}

/* Reads a node once and whole, if a read for each key would come to more. */
static int load_if_cheaper(struct stored_node *node, uint64_t keys, uint32_t bytes_per_key,
			   struct error *error)
{
	return keys > FEW_KEYS && keys * (bytes_per_key + STREAMFS_PIECE_SIZE) >= node->length
		       ? node_load(node, error)
		       : 0;
}

static int show_straddling(struct index_scan *scan, const struct segment *segment,
			   struct error *error)
{
	const struct pushdown *pushdown = scan->pushdown;
	int result =
		node_read_section(segment->node, segment->header.straddling, &scan->section, error);

	for (size_t i = 0; !result && i < ARRAY_COUNT(&scan->section, struct flow_tuple); i++)
		pushdown->straddling(pushdown->context,
				     (struct flow_tuple *)scan->section.data + i);
	return result;
}

static void note_missing_keys(struct query_context *query, const struct probes *probes)
{
	for (int kind = 0; kind < KEY_KINDS; kind++)
		query->unkeyed_segments[kind] +=
			plan_vital_kinds(query->plan) >> kind & 1 && !probes->of[kind];
}

static int test_segment(void *segment, struct key key, struct member_set *chunks,
			struct error *error)
{
	return segment_test(segment, key, chunks, error);
}

static int narrow_chunks(struct index_scan *scan, struct segment *segment,
			 const struct node_info *info, struct member_set *chunks,
			 struct error *error)
{
	const struct key_tester tester = { test_segment, segment, NULL, verdicts_above(scan),
					   scan->place };
	struct query_context *query = scan->fetch.query;
	struct tree *tree;
	int result;

	if (!members_any(*chunks))
		return 0;
	result = load_if_cheaper(segment->node, count_open_keys(scan),
				 segment->header.page_rows * segment->row_size, error);
	if (!result)
		result = plan_narrow(query->plan, &tester, chunks, error);
	if (!result && members_any(*chunks))
		note_missing_keys(query, &segment->header.probes);
	if (!result && members_any(*chunks) && scan->pushdown->straddling)
		result = show_straddling(scan, segment, error);
	if (result || !query->paths_help || members_count(*chunks) < CHUNKS_WORTH_A_TREE)
		return result;
	result = read_tree(scan, info, &tree, error);
	if (result)
		return result;
	*chunks = members_and(*chunks, chunks_by_path(query, tree, &info->entry->totals));
	tree_destroy(tree);
	return 0;
}

static int enter_segment(struct index_scan *scan, const struct index_entry *entry,
			 struct stored_node *node, struct error *error)
{
	struct fetch *fetch = &scan->fetch;
	struct segment segment;
	int result = segment_open(&segment, node, error);

	if (result)
		return result;
	fetch->query->read.segments++;

	const struct segment_header *header = &segment.header;
	struct node_info info = { entry, node, &header->ranges, header->tree, header->rankings };
	enum verdict verdict = prune_node(fetch->query, &info);
	struct member_set all = members_first(header->chunk_count);
	struct member_set chunks = verdict == NONE_MATCH ? members_first(0) : all;

	/* All reading comes before a pushdown, since a failure has the segment scanned instead. */
	if (entry->has_gaps)
		result = segment_read_rows(&segment, all, fetch->rows, error);
	if (!result && verdict != NONE_MATCH)
		result = push_down(scan, &info, verdict, error);
	if (result > 0)
		chunks = members_first(0);
	if (result >= 0)
		result = narrow_chunks(scan, &segment, &info, &chunks, error);
	if (!result && !entry->has_gaps)
		result = segment_read_rows(&segment, chunks, fetch->rows, error);
	if (result)
		return result;
	memset(fetch->references, 0, sizeof(fetch->references));
	return choose_chunks(scan, entry->has_gaps ? all : chunks, chunks) ? no_memory(error) : 0;
}

static int test_slab(void *slab, struct key key, struct member_set *segments, struct error *error)
{
	return slab_test(slab, key, segments, error);
}

static int choose_segments(struct index_scan *scan, struct slab *slab, bool may_match,
			   struct error *error)
{
	const struct query_context *query = scan->fetch.query;
	struct member_set segments = { 0 };
	struct member_set with_gaps = { 0 };
	struct key_tester tester = { .test = test_slab,
				     .context = slab,
				     .verdicts = clear_verdicts(scan) };
	int result = tester.verdicts ? 0 : no_memory(error);

	if (!result)
		result = slab_read_members(slab, error);

	for (unsigned int i = 0; i < slab->header.segment_count && !result; i++) {
		const struct slab_member *member = &slab->members[i];

		if (!query_overlaps(query, member->min_time, member->max_time))
			continue;
		if (member->has_gaps)
			members_add(&with_gaps, i);
		if (may_match)
			members_add(&segments, i);
	}
	if (!result && members_any(segments))
		result = load_if_cheaper(slab->node, plan_key_count(query->plan),
					 slab->header.slice_size, error);
	if (!result)
		result = plan_narrow(query->plan, &tester, &segments, error);
	scan->slab_entries = members_or(segments, with_gaps);
	if (!result)
		result = slab_read_entries(slab, scan->slab_entries,
					   &scan->levels[scan->depth].entries, error);
	if (result)
		return result;
	scan->levels[scan->depth++].next = 0;
	scan->slab_depth = scan->depth;
	return 0;
}

static int enter_slab(struct index_scan *scan, const struct index_entry *entry,
		      struct stored_node *node, struct error *error)
{
	struct slab slab;
	const struct slab_header *header = &slab.header;
	int result = slab_open(&slab, node, error);

	if (!result) {
		struct node_info info = { entry, node, &header->ranges, header->tree,
					  header->rankings };
		enum verdict verdict = prune_node(scan->fetch.query, &info);

		scan->fetch.query->read.slabs++;
		if (verdict != NONE_MATCH && !entry->has_gaps)
			result = push_down(scan, &info, verdict, error);
		if (!result && (verdict != NONE_MATCH || entry->has_gaps))
			result = choose_segments(scan, &slab, verdict != NONE_MATCH, error);
	}
	slab_close(&slab);
	return MIN(result, 0);
}

static int enter_node(struct index_scan *scan, const struct index_entry *entry, struct error *error)
{
	struct query_context *query = scan->fetch.query;
	struct streamfs_reader *reader = query->view.reader;
	bool is_slab = entry->level == LEVEL_SLAB;
	struct stored_node node;
	int result = 0;

	if (entry->level >= LEVEL_CATALOG) {
		result = catalog_read(reader, entry->node, entry->level,
				      &scan->levels[scan->depth].entries, error);
		if (!result)
			scan->levels[scan->depth++].next = 0;
		return result;
	}
	if (!node_cache_take(&query->nodes, entry->node, &node))
		result = node_open(&node, reader, entry->node,
				   is_slab ? RECORD_SLAB : RECORD_SEGMENT, error);
	if (!result)
		result = (is_slab ? enter_slab : enter_segment)(scan, entry, &node, error);
	if (!result && query->has_passes)
		node_cache_keep(&query->nodes, &node);
	else
		node_close(&node);
	return result;
}

static int test_top(void *context, struct key key, struct member_set *members, struct error *error)
{
	const struct top_signature *signature = context;

	(void)error;
	if (!signature_top_test(signature->slices.data, signature->width, key.hash,
				signature->probes.of[key.kind]))
		*members = (struct member_set){ 0 };
	return 0;
}

/* A segment that waits for its slab has its top-level signature in the writer's memory. */
static bool writer_rules_out(struct index_scan *scan, const struct index_entry *entry)
{
	const struct query_context *query = scan->fetch.query;
	struct key_tester tester = { .test = test_top, .context = &scan->signature };
	struct member_set segment = members_only(0);

	if (!query->plan || scan->depth || entry->level != LEVEL_SEGMENT ||
	    !view_copy_signature(&query->view, scan->fetch.stream, entry, &scan->signature))
		return false;
	tester.verdicts = clear_verdicts(scan);
	scan->has_verdicts = tester.verdicts;
	scan->place = 0;
	plan_narrow(query->plan, &tester, &segment, NULL);
	return !members_any(segment);
}

int index_scan_enter(struct index_scan *scan, const struct index_entry *entry, struct error *error)
{
	const struct pushdown *pushdown = scan->pushdown;
	struct query_context *query = scan->fetch.query;
	enum verdict verdict = query_prune_times(query, &entry->totals);
	int result = 0;

	scan->has_verdicts = scan->depth && scan->depth == scan->slab_depth;
	if (scan->has_verdicts)
		scan->place = members_take(&scan->slab_entries);
	if (!members_any(scan->slab_entries))
		scan->slab_depth = 0;
	if (!query_overlaps(query, entry->totals.min_time, entry->totals.max_time) ||
	    entry_is_gone(query->view.reader, entry))
		return 0;
	if (!entry->has_gaps) {
		if (verdict == NONE_MATCH || writer_rules_out(scan, entry))
			return 0;
		if (verdict == ALL_MATCH && pushdown->totals &&
		    entry_is_whole(query->view.reader, entry))
			result = pushdown->totals(pushdown->context, scan->fetch.stream,
						  &entry->totals);
		if (result)
			return result < 0 ? no_memory(error) : 0;
	}
	result = query_poll(query, error);
	if (!result)
		result = enter_node(scan, entry, error);
	if (!gap_cause_of(result))
		return result;
	query->damaged_index |= result != -ESTALE;
	return fetch_start_run(&scan->fetch,
			       &(struct chunk_run){ .first = entry->first_chunk,
						    .first_ordinal = entry->first_ordinal,
						    .end_ordinal = entry->end_ordinal,
						    .totals = entry->totals },
			       error);
}

/* Gives the described chunks that still have to be looked at. */
static int narrow_recent(struct index_scan *scan, struct member_set *chunks)
{
	const struct pushdown *pushdown = scan->pushdown;
	const struct stream_view *stream = scan->fetch.stream;
	const struct query_context *query = scan->fetch.query;
	struct totals totals = TOTALS_EMPTY;
	bool whole = true;

	for (struct member_set left = stream->described; members_any(left);) {
		const struct chunk_row *row = &scan->fetch.rows[members_take(&left)];

		totals_add(&totals, &row->totals);
		whole &= !streamfs_expired(query->view.reader, row->handle);
	}
	*chunks = chunks_by_path(query, stream->recent_paths, &totals);
	if (!pushdown->paths || !query->paths_decide || !whole)
		return 0;

	int result = pushdown->paths(pushdown->context, stream->recent_paths, &totals, true);

	if (result > 0)
		*chunks = members_first(0);
	return MIN(result, 0);
}

int index_scan_take_recent(struct index_scan *scan)
{
	struct fetch *fetch = &scan->fetch;
	const struct stream_view *stream = fetch->stream;
	const struct recent_chunk *recent = stream->recent.data;
	size_t first = scan->next_recent;
	size_t count = MIN(ARRAY_COUNT(&stream->recent, *recent) - first, MAX_MEMBERS);
	struct member_set chunks = members_first(count);

	if (!count)
		scan->stage = SCAN_REST;
	for (size_t i = 0; i < count; i++) {
		fetch->rows[i] = recent[first + i].row;
		fetch->references[i] = recent[first + i].reference;
	}
	scan->next_recent += count;
	if (!first && members_any(stream->described)) {
		struct member_set open;

		if (narrow_recent(scan, &open))
			return -ENOMEM;
		chunks = members_or(members_without(chunks, stream->described), open);
	}
	return choose_chunks(scan, members_first(count), chunks);
}
