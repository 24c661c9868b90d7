#include "capture/check/verify.h"

#include "capture/index/catalog.h"
#include "capture/index/ranges.h"
#include "capture/index/segment.h"
#include "capture/index/slab.h"

struct index_verifier {
	struct streamfs_reader *reader;
	struct verification *outcome;
	struct error *error;
	struct draft *draft;
	struct key_lists keys;
	struct top_signature signature;
	struct array bytes;
	bool ordinal_known;
	uint64_t next_ordinal;
};

static int disagree(struct index_verifier *verifier, const char *what)
{
	return error_set(verifier->error, -EBADMSG, "%s disagree with the packets", what);
}

static int check_chunk(struct index_verifier *verifier, const struct chunk_row *row)
{
	const struct array *bytes = &verifier->bytes;
	struct chunk_row found = *row;
	struct chunk_reader chunk;

	if (chunk_open(&chunk, bytes->data, bytes->size) ||
	    draft_describe_chunk(bytes->data, bytes->size, &found) ||
	    memcmp(&found, row, sizeof(found)) != 0 ||
	    (verifier->ordinal_known && chunk.header.ordinal != verifier->next_ordinal))
		return disagree(verifier, "the rows of a segment");
	verifier->ordinal_known = true;
	verifier->next_ordinal = chunk.header.ordinal + 1;
	return draft_add(verifier->draft, row, bytes->data, bytes->size)
		       ? no_memory(verifier->error)
		       : 0;
}

/* Adds the chunk to the draft, as a gap if it cannot be read. Returns 1 for that. */
static int redo_chunk(struct index_verifier *verifier, const struct chunk_row *row)
{
	struct verification *outcome = verifier->outcome;
	uint32_t length = streamfs_handle_length(row->handle);
	struct chunk_row gap = { .totals = row->totals, .gap_cause = GAP_DAMAGED };
	int result = -ESTALE;

	verifier->bytes.size = 0;
	if (!array_extend(&verifier->bytes, length))
		return no_memory(verifier->error);
	if (row->gap_cause != GAP_DAMAGED)
		result = streamfs_read(verifier->reader, row->handle, 0, length,
				       verifier->bytes.data, verifier->error);
	if (result != -ESTALE && outcome->progress)
		outcome->progress(outcome->context, length);
	if (result != -ESTALE && result != -EBADMSG)
		return result ? result : check_chunk(verifier, row);
	if (result == -EBADMSG && !row->gap_cause &&
	    !array_append(&outcome->lost, &row->totals, sizeof(row->totals)))
		return no_memory(verifier->error);
	verifier->ordinal_known = false;
	draft_add(verifier->draft, &gap, NULL, 0);
	return 1;
}

static bool ranges_cover(const struct ranges *wide, const struct ranges *narrow)
{
	struct ranges both = *wide;

	ranges_merge(&both, narrow);
	return !memcmp(&both, wide, sizeof(both));
}

static int check_keys(struct index_verifier *verifier, struct segment *segment,
		      const struct top_signature *top)
{
	struct key_lists *lists = &verifier->keys;
	uint32_t kinds = 0;

	for (int kind = 0; kind < KEY_KINDS; kind++)
		if (segment->header.probes.of[kind] || (top && top->probes.of[kind]))
			kinds |= 1U << kind;
	if (key_lists_start(lists, verifier->draft) || key_lists_add(lists, verifier->draft, kinds))
		return no_memory(verifier->error);
	if (!ranges_cover(&segment->header.ranges, &lists->ranges))
		return disagree(verifier, "the ranges of a segment");
	for (int kind = 0; kind < KEY_KINDS; kind++) {
		for (uint32_t i = 0; i < lists->of[kind].count; i++) {
			const struct key_row *key = &lists->of[kind].rows[i];
			struct member_set found = key->chunks;

			if (segment_test(segment, (struct key){ kind, key->hash }, &found,
					 verifier->error) ||
			    members_any(members_without(key->chunks, found)) ||
			    (top && !signature_top_test(top->slices.data, top->width, key->hash,
							top->probes.of[kind])))
				return disagree(verifier, "the signatures of a segment");
		}
	}
	return 0;
}

static int check_tree(struct index_verifier *verifier, const struct segment *segment)
{
	struct tree *tree = tree_create(&tree_standard_indexer, LEAVES_DESCRIPTORS);
	struct section stored = segment->header.tree;
	struct array *bytes = &verifier->bytes;
	int result = 0;

	bytes->size = 0;
	if (!tree || draft_describe_paths(verifier->draft, tree) || tree_encode(tree, bytes))
		result = no_memory(verifier->error);
	else if (!node_has(segment->node, stored) || stored.length != bytes->size ||
		 (stored.length &&
		  memcmp(segment->node->whole + stored.offset, bytes->data, stored.length) != 0))
		result = disagree(verifier, "the leaves of a segment's tree");
	tree_destroy(tree);
	return result;
}

static int check_segment(struct index_verifier *verifier, const struct index_entry *entry,
			 struct stored_node *node, const struct slab *slab)
{
	struct chunk_row rows[MAX_MEMBERS];
	struct segment segment;
	bool whole = true;
	int result = segment_open(&segment, node, verifier->error);

	if (!result)
		result = segment_read_rows(&segment, members_first(segment.header.chunk_count),
					   rows, verifier->error);
	if (result)
		return result;
	draft_clear(verifier->draft);
	for (unsigned int i = 0; i < segment.header.chunk_count; i++) {
		result = redo_chunk(verifier, &rows[i]);
		if (result < 0)
			return result;
		whole &= !result;
	}
	if (whole && memcmp(&entry->totals, &verifier->draft->totals, sizeof(entry->totals)) != 0)
		return disagree(verifier, "the totals of a segment");
	if (slab && !ranges_cover(&slab->header.ranges, &segment.header.ranges))
		return disagree(verifier, "the ranges of a slab");
	result = check_keys(verifier, &segment, slab ? &verifier->signature : NULL);
	if (!result && whole)
		result = check_tree(verifier, &segment);
	if (!result)
		verifier->outcome->packets += verifier->draft->totals.packets;
	return result;
}

static int check_sum(struct index_verifier *verifier, const struct index_entry *entry,
		     const struct array *below)
{
	struct index_entry sum = { 0 };

	if (below->size)
		sum = entries_sum(below->data, ARRAY_COUNT(below, sum));
	sum.node = entry->node;
	sum.level = entry->level;
	return memcmp(&sum, entry, sizeof(sum)) ? disagree(verifier, "the totals of a catalog") : 0;
}

static int check_entries(struct index_verifier *verifier, const struct array *entries,
			 struct slab *slab);

static int check_slab(struct index_verifier *verifier, const struct index_entry *entry,
		      struct stored_node *node)
{
	struct array entries = { 0 };
	struct slab slab;
	int result = slab_open_whole(&slab, node, &entries, verifier->error);

	if (!result)
		result = check_sum(verifier, entry, &entries);
	if (!result)
		result = check_entries(verifier, &entries, &slab);
	array_free(&entries);
	slab_close(&slab);
	return result;
}

static int check_entry(struct index_verifier *verifier, const struct index_entry *entry,
		       const struct slab *parent)
{
	bool is_slab = entry->level == LEVEL_SLAB;
	struct array below = { 0 };
	struct stored_node node;
	int result;

	if (entry->level >= LEVEL_CATALOG) {
		result = catalog_read(verifier->reader, entry->node, entry->level, &below,
				      verifier->error);
		if (!result)
			result = check_sum(verifier, entry, &below);
		if (!result)
			result = check_entries(verifier, &below, NULL);
		array_free(&below);
		return result;
	}
	result = node_open(&node, verifier->reader, entry->node,
			   is_slab ? RECORD_SLAB : RECORD_SEGMENT, verifier->error);
	if (!result)
		result = node_load(&node, verifier->error);
	if (!result)
		result = is_slab ? check_slab(verifier, entry, &node)
				 : check_segment(verifier, entry, &node, parent);
	node_close(&node);
	return result;
}

static void note_fault(struct verification *outcome, const char *message)
{
	if (!outcome->faulty)
		error_set(&outcome->fault, 0, "%s", message);
	outcome->faulty = true;
}

/* A fault in one entry is noted, and the next is checked all the same. */
static int check_entries(struct index_verifier *verifier, const struct array *entries,
			 struct slab *slab)
{
	for (size_t i = 0; i < ARRAY_COUNT(entries, struct index_entry); i++) {
		const struct index_entry *entry = (const struct index_entry *)entries->data + i;
		int result = entry_is_gone(verifier->reader, entry) ? -ESTALE : 0;

		if (!result && slab)
			result =
				slab_read_signature(slab, i, &verifier->signature, verifier->error);
		if (!result)
			result = check_entry(verifier, entry, slab);
		if (result == -EBADMSG)
			note_fault(verifier->outcome, verifier->error->message);
		else if (result && result != -ESTALE)
			return result;
		verifier->ordinal_known &= !result;
	}
	return 0;
}

int verify_stream(const struct archive_view *view, const struct stream_view *stream,
		  struct verification *verification, struct error *error)
{
	struct index_verifier verifier = { .reader = view->reader,
					   .outcome = verification,
					   .error = error,
					   .draft = draft_create() };
	int result = verifier.draft ? check_entries(&verifier, &stream->entries, NULL)
				    : no_memory(error);

	if (stream->damaged_catalog)
		note_fault(verification, "its catalog cannot be read");
	draft_destroy(verifier.draft);
	key_lists_free(&verifier.keys);
	array_free(&verifier.signature.slices);
	array_free(&verifier.bytes);
	return result;
}
