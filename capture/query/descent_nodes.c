/* What a descent does at each kind of node. A node that cannot be read gives way to a scan. */
#include "capture/index/catalog.h"
#include "capture/index/segment.h"
#include "capture/index/slab.h"
#include "capture/query/descent.h"
#include "common/macros.h"

/* Reading a segment's tree costs about as much as a fraction of one chunk. */
#define CHUNKS_WORTH_A_TREE 2

/* What slabs and segments have in common. */
struct outline {
	const struct index_entry *entry;
	struct node *node;
	const struct ranges *ranges;
	struct section tree;
	struct section rankings;
};

static enum verdict judge_outline(const struct inquiry *inquiry, const struct outline *outline)
{
	const struct totals *totals = &outline->entry->totals;

	if (!totals->packets)
		return NONE_MATCH;
	return inquiry_judge(inquiry, &(struct evidence){ .min_time = totals->min_time,
							  .max_time = totals->max_time,
							  .ranges = outline->ranges });
}

static int read_tree(struct descent *descent, const struct outline *outline, struct tree **tree,
		     struct error *error)
{
	enum tree_leaves leaves =
		outline->entry->level == LEVEL_SEGMENT ? LEAVES_DESCRIPTORS : LEAVES_TOTALS;
	int result = node_read_section(outline->node, outline->tree, &descent->section, error);

	if (result)
		return result;
	result = tree_decode(descent->section.data, descent->section.size, leaves,
			     descent->fetch.stream->stream.id, tree);
	return result == -ENOMEM ? no_memory(error) : result;
}

/* Returns 1 if a shortcut has counted the node's packets. */
static int offer_outline(struct descent *descent, const struct outline *outline,
			 enum verdict verdict, struct error *error)
{
	const struct shortcuts *shortcuts = descent->shortcuts;
	const struct inquiry *inquiry = descent->fetch.inquiry;
	struct tree *tree;
	int result;

	if (!entry_is_whole(inquiry->view.reader, outline->entry))
		return 0;
	if (shortcuts->rankings && verdict == ALL_MATCH) {
		result = node_read_section(outline->node, outline->rankings, &descent->section,
					   error);
		if (result)
			return result;
		result = shortcuts->rankings(shortcuts->context, descent->section.data,
					     descent->section.size);
	} else if (shortcuts->paths && inquiry->paths_decide) {
		result = read_tree(descent, outline, &tree, error);
		if (result)
			return result;
		result = shortcuts->paths(shortcuts->context, tree, &outline->entry->totals, false);
		tree_destroy(tree);
	} else {
		return 0;
	}
	return result == -ENOMEM ? no_memory(error) : result;
}

struct path_search {
	const struct inquiry *inquiry;
	const struct totals *totals;
	struct member_set chunks;
};

static bool branch_may_match(void *context, const struct tree_path *path, unsigned int known)
{
	const struct path_search *search = context;
	struct evidence evidence = evidence_of_branch(search->totals, path, known);

	return inquiry_judge(search->inquiry, &evidence) != NONE_MATCH;
}

static int collect_chunks(void *context, const struct tree_item *item)
{
	struct path_search *search = context;

	search->chunks = members_or(search->chunks, item->chunks);
	return 0;
}

static struct member_set chunks_by_path(const struct inquiry *inquiry, const struct tree *tree,
					const struct totals *totals)
{
	struct path_search search = { .inquiry = inquiry, .totals = totals };

	tree_walk(tree, &(struct tree_visitor){ branch_may_match, collect_chunks, &search });
	return search.chunks;
}

/* Reports the gaps among `rows`, and has the fetch read those `candidates` that are needed. */
static int choose_chunks(struct descent *descent, struct member_set rows,
			 struct member_set candidates)
{
	const struct shortcuts *shortcuts = descent->shortcuts;
	struct fetch *fetch = &descent->fetch;

	while (members_any(rows)) {
		unsigned int chunk = members_take(&rows);
		const struct chunk_row *row = &fetch->rows[chunk];
		enum verdict verdict = NONE_MATCH;
		int taken = 0;

		if (streamfs_handle_is_set(row->handle) &&
		    streamfs_expired(fetch->inquiry->view.reader, row->handle))
			continue;
		if (row->gap_cause)
			inquiry_add_gap(fetch->inquiry, fetch->stream, row->gap_cause,
					&row->totals);
		else if (members_has(candidates, chunk))
			verdict = inquiry_judge_times(fetch->inquiry, &row->totals);
		if (verdict == ALL_MATCH && shortcuts->totals)
			taken = shortcuts->totals(shortcuts->context, fetch->stream, &row->totals);
		if (taken < 0)
			return taken;
		if (verdict != NONE_MATCH && !taken)
			members_add(&fetch->wanted, chunk);
	}
	return 0;
}

static int test_segment(void *segment, struct key key, struct member_set *chunks,
			struct error *error)
{
	return segment_test(segment, key, chunks, error);
}

static int narrow_chunks(struct descent *descent, struct segment *segment,
			 const struct outline *outline, struct member_set *chunks,
			 struct error *error)
{
	const struct inquiry *inquiry = descent->fetch.inquiry;
	struct tree *tree;
	int result = plan_narrow(inquiry->plan, &(struct key_tester){ test_segment, segment },
				 chunks, error);

	if (result || !inquiry->paths_help || members_count(*chunks) < CHUNKS_WORTH_A_TREE)
		return result;
	result = read_tree(descent, outline, &tree, error);
	if (result)
		return result;
	*chunks = members_and(*chunks, chunks_by_path(inquiry, tree, &outline->entry->totals));
	tree_destroy(tree);
	return 0;
}

static int enter_segment(struct descent *descent, const struct index_entry *entry,
			 struct node *node, struct error *error)
{
	struct fetch *fetch = &descent->fetch;
	struct segment segment;
	int result = segment_open(&segment, node, error);

	if (result)
		return result;
	fetch->inquiry->read.segments++;

	const struct segment_header *header = &segment.header;
	struct outline outline = { entry, node, &header->ranges, header->tree, header->rankings };
	enum verdict verdict = judge_outline(fetch->inquiry, &outline);
	struct member_set all = members_first(header->chunk_count);
	struct member_set chunks = verdict == NONE_MATCH ? members_first(0) : all;

	/* All reading comes before a shortcut, since a failure has the segment scanned instead. */
	if (entry->has_gaps)
		result = segment_read_rows(&segment, all, fetch->rows, error);
	if (!result && verdict != NONE_MATCH)
		result = offer_outline(descent, &outline, verdict, error);
	if (result > 0)
		chunks = members_first(0);
	if (result >= 0)
		result = narrow_chunks(descent, &segment, &outline, &chunks, error);
	if (!result && !entry->has_gaps)
		result = segment_read_rows(&segment, chunks, fetch->rows, error);
	if (result)
		return result;
	memset(fetch->references, 0, sizeof(fetch->references));
	return choose_chunks(descent, entry->has_gaps ? all : chunks, chunks) ? no_memory(error)
									      : 0;
}

static int test_slab(void *slab, struct key key, struct member_set *segments, struct error *error)
{
	return slab_test(slab, key, segments, error);
}

static int choose_segments(struct descent *descent, struct slab *slab, bool may_match,
			   struct error *error)
{
	const struct inquiry *inquiry = descent->fetch.inquiry;
	struct member_set segments = { 0 };
	struct member_set with_gaps = { 0 };
	int result = slab_read_members(slab, error);

	for (unsigned int i = 0; i < slab->header.segment_count && !result; i++) {
		const struct slab_member *member = &slab->members[i];

		if (!inquiry_overlaps(inquiry, member->min_time, member->max_time))
			continue;
		if (member->has_gaps)
			members_add(&with_gaps, i);
		else if (may_match)
			members_add(&segments, i);
	}
	if (!result)
		result = plan_narrow(inquiry->plan, &(struct key_tester){ test_slab, slab },
				     &segments, error);
	if (!result)
		result = slab_read_entries(slab, members_or(segments, with_gaps),
					   &descent->levels[descent->depth].entries, error);
	if (!result)
		descent->levels[descent->depth++].next = 0;
	return result;
}

static int enter_slab(struct descent *descent, const struct index_entry *entry, struct node *node,
		      struct error *error)
{
	struct slab slab;
	const struct slab_header *header = &slab.header;
	int result = slab_open(&slab, node, error);

	if (!result) {
		struct outline outline = { entry, node, &header->ranges, header->tree,
					   header->rankings };
		enum verdict verdict = judge_outline(descent->fetch.inquiry, &outline);

		descent->fetch.inquiry->read.slabs++;
		if (verdict != NONE_MATCH && !entry->has_gaps)
			result = offer_outline(descent, &outline, verdict, error);
		if (!result && (verdict != NONE_MATCH || entry->has_gaps))
			result = choose_segments(descent, &slab, verdict != NONE_MATCH, error);
	}
	slab_close(&slab);
	return MIN(result, 0);
}

static int enter_node(struct descent *descent, const struct index_entry *entry, struct error *error)
{
	struct streamfs_reader *reader = descent->fetch.inquiry->view.reader;
	bool is_slab = entry->level == LEVEL_SLAB;
	struct node node;
	int result;

	if (entry->level >= LEVEL_CATALOG) {
		result = catalog_read(reader, entry->node, entry->level,
				      &descent->levels[descent->depth].entries, error);
		if (!result)
			descent->levels[descent->depth++].next = 0;
		return result;
	}
	result = node_open(&node, reader, entry->node, is_slab ? RECORD_SLAB : RECORD_SEGMENT,
			   error);
	if (!result)
		result = (is_slab ? enter_slab : enter_segment)(descent, entry, &node, error);
	node_close(&node);
	return result;
}

/* A segment that waits for its slab has its top-level signature in the writer's memory. */
static bool writer_rules_out(struct descent *descent, const struct index_entry *entry)
{
	const struct inquiry *inquiry = descent->fetch.inquiry;
	struct top_signature *signature = &descent->signature;

	return inquiry->plan && !descent->depth && entry->level == LEVEL_SEGMENT &&
	       view_copy_signature(&inquiry->view, descent->fetch.stream, entry, signature) &&
	       !plan_allows(inquiry->plan, &signature->probes, signature->width,
			    signature->slices.data);
}

int descent_enter(struct descent *descent, const struct index_entry *entry, struct error *error)
{
	const struct shortcuts *shortcuts = descent->shortcuts;
	struct inquiry *inquiry = descent->fetch.inquiry;
	enum verdict verdict = inquiry_judge_times(inquiry, &entry->totals);
	int result = 0;

	if (!inquiry_overlaps(inquiry, entry->totals.min_time, entry->totals.max_time) ||
	    entry_is_gone(inquiry->view.reader, entry))
		return 0;
	if (!entry->has_gaps) {
		if (verdict == NONE_MATCH || writer_rules_out(descent, entry))
			return 0;
		if (verdict == ALL_MATCH && shortcuts->totals &&
		    entry_is_whole(inquiry->view.reader, entry))
			result = shortcuts->totals(shortcuts->context, descent->fetch.stream,
						   &entry->totals);
		if (result)
			return result < 0 ? no_memory(error) : 0;
	}
	result = inquiry_poll(inquiry, error);
	if (!result)
		result = enter_node(descent, entry, error);
	if (!gap_cause_of(result))
		return result;
	inquiry->damaged_index |= result != -ESTALE;
	return fetch_start_run(&descent->fetch,
			       &(struct run){ .first = entry->first_chunk,
					      .first_ordinal = entry->first_ordinal,
					      .end_ordinal = entry->end_ordinal,
					      .totals = entry->totals },
			       error);
}

/* Gives the described chunks that still have to be looked at. */
static int narrow_recent(struct descent *descent, struct member_set *chunks)
{
	const struct shortcuts *shortcuts = descent->shortcuts;
	const struct stream_view *stream = descent->fetch.stream;
	const struct inquiry *inquiry = descent->fetch.inquiry;
	struct totals totals = TOTALS_EMPTY;
	bool whole = true;

	for (struct member_set left = stream->described; members_any(left);) {
		const struct chunk_row *row = &descent->fetch.rows[members_take(&left)];

		totals_add(&totals, &row->totals);
		whole &= !streamfs_expired(inquiry->view.reader, row->handle);
	}
	*chunks = chunks_by_path(inquiry, stream->recent_paths, &totals);
	if (!shortcuts->paths || !inquiry->paths_decide || !whole)
		return 0;

	int result = shortcuts->paths(shortcuts->context, stream->recent_paths, &totals, true);

	if (result > 0)
		*chunks = members_first(0);
	return MIN(result, 0);
}

int descent_take_recent(struct descent *descent)
{
	struct fetch *fetch = &descent->fetch;
	const struct stream_view *stream = fetch->stream;
	const struct recent_chunk *recent = stream->recent.data;
	size_t first = descent->next_recent;
	size_t count = MIN(ARRAY_COUNT(&stream->recent, *recent) - first, MAX_MEMBERS);
	struct member_set chunks = members_first(count);

	if (!count)
		descent->stage = DESCENT_REST;
	for (size_t i = 0; i < count; i++) {
		fetch->rows[i] = recent[first + i].row;
		fetch->references[i] = recent[first + i].reference;
	}
	descent->next_recent += count;
	if (!first && members_any(stream->described)) {
		struct member_set open;

		if (narrow_recent(descent, &open))
			return -ENOMEM;
		chunks = members_or(members_without(chunks, stream->described), open);
	}
	return choose_chunks(descent, members_first(count), chunks);
}
