/* Lists the summaries of a local archive. */
#include "capture/index/catalog.h"
#include "capture/index/ranges.h"
#include "capture/index/segment.h"
#include "capture/index/slab.h"
#include "capture/query/fetch.h"
#include "capture/query/summary.h"

struct summary_listing {
	struct query_context query;
	const struct summary_visitor *visitor;
	const struct stream_view *stream;
	uint64_t from;
	struct top_signature signature;
	struct array bytes;
	int stopped; /* what the visitor returned */
	struct error *error;
};

static bool is_wanted(const struct summary_listing *listing, const struct index_entry *entry)
{
	return entry->end_ordinal > listing->from &&
	       !entry_is_gone(listing->query.view.reader, entry);
}

/* Without ranges it denies nothing, and without a signature no key. */
static int emit(struct summary_listing *listing, const struct index_entry *entry,
		const struct ranges *ranges, const struct top_signature *signature)
{
	struct summary_header header = { .magic = ARCHIVE_MAGIC,
					 .version = SUMMARY_VERSION,
					 .has_gaps = entry->has_gaps || !ranges,
					 .first_ordinal = entry->first_ordinal,
					 .end_ordinal = entry->end_ordinal,
					 .totals = entry->totals };
	struct array *bytes = &listing->bytes;

	if (ranges)
		header.ranges = *ranges;
	if (signature) {
		header.probes = signature->probes;
		header.width = signature->width;
	}
	bytes->size = 0;
	if (!array_append(bytes, &header, sizeof(header)) ||
	    (signature && !array_append(bytes, signature->slices.data, signature->slices.size)))
		return no_memory(listing->error);
	listing->from = entry->end_ordinal;
	listing->stopped =
		listing->visitor->summary(listing->visitor->context, bytes->data, bytes->size);
	return listing->stopped ? -ECANCELED : 0;
}

static int list_segment(struct summary_listing *listing, const struct index_entry *entry,
			const struct top_signature *signature)
{
	struct segment segment;
	struct stored_node node;
	int result = node_open(&node, listing->query.view.reader, entry->node, RECORD_SEGMENT,
			       listing->error);

	if (!result)
		result = segment_open(&segment, &node, listing->error);
	if (!result || gap_cause_of(result))
		result = emit(listing, entry, result ? NULL : &segment.header.ranges, signature);
	node_close(&node);
	return result;
}

static int list_slab(struct summary_listing *listing, const struct index_entry *parent)
{
	struct array entries = { 0 };
	struct slab slab = { 0 };
	struct stored_node node;
	int result = node_open(&node, listing->query.view.reader, parent->node, RECORD_SLAB,
			       listing->error);

	if (!result)
		result = slab_open_whole(&slab, &node, &entries, listing->error);
	for (unsigned int i = 0; i < slab.header.segment_count && !result; i++) {
		const struct index_entry *entry = (const struct index_entry *)entries.data + i;

		if (!is_wanted(listing, entry))
			continue;
		result = slab_read_signature(&slab, i, &listing->signature, listing->error);
		if (!result)
			result = list_segment(listing, entry, &listing->signature);
	}
	array_free(&entries);
	slab_close(&slab);
	node_close(&node);
	return result;
}

static int list_entries(struct summary_listing *listing, const struct array *entries)
{
	const struct index_entry *entry = entries->data;
	const struct archive_view *view = &listing->query.view;
	struct array below = { 0 };
	int result = 0;

	for (size_t left = ARRAY_COUNT(entries, *entry); left && !result; left--, entry++) {
		if (!is_wanted(listing, entry))
			continue;
		if (entry->level == LEVEL_SEGMENT) {
			bool held = view_copy_signature(view, listing->stream, entry,
							&listing->signature);

			result = list_segment(listing, entry, held ? &listing->signature : NULL);
		} else if (entry->level == LEVEL_SLAB) {
			result = list_slab(listing, entry);
		} else {
			result = catalog_read(view->reader, entry->node, entry->level, &below,
					      listing->error);
			if (!result)
				result = list_entries(listing, &below);
		}
		if (gap_cause_of(result))
			result = emit(listing, entry, NULL, NULL);
	}
	array_free(&below);
	return result;
}

static int read_children(struct summary_listing *listing, const struct index_entry *entry,
			 struct array *children)
{
	struct streamfs_reader *reader = listing->query.view.reader;
	struct slab slab = { 0 };
	struct stored_node node;
	int result;

	if (entry->level != LEVEL_SLAB)
		return catalog_read(reader, entry->node, entry->level, children, listing->error);
	result = node_open(&node, reader, entry->node, RECORD_SLAB, listing->error);
	if (!result)
		result = slab_open_whole(&slab, &node, children, listing->error);
	slab_close(&slab);
	node_close(&node);
	return result;
}

/* Where the oldest segment with packets starts; earlier if a node cannot be read. */
static uint64_t find_oldest_ordinal(struct summary_listing *listing, const struct array *entries)
{
	const struct streamfs_reader *reader = listing->query.view.reader;
	const struct index_entry *entry = entries->data;
	struct array children = { 0 };
	uint64_t oldest = 0;
	size_t left = ARRAY_COUNT(entries, *entry);

	for (; left && entry_is_gone(reader, entry); left--, entry++)
		oldest = entry->end_ordinal;
	if (!left)
		return oldest;
	oldest = entry->first_ordinal;
	if (entry->level != LEVEL_SEGMENT && !entry_is_whole(reader, entry) &&
	    !read_children(listing, entry, &children))
		oldest = find_oldest_ordinal(listing, &children);
	array_free(&children);
	return oldest;
}

static struct summary_stream describe_stream(struct summary_listing *listing)
{
	const struct stream_view *stream = listing->stream;
	const struct index_entry *entries = stream->entries.data;
	const struct recent_chunk *recent = stream->recent.data;
	struct summary_stream described = { .id = stream->stream.id,
					    .name = stream->stream.settings.name,
					    .oldest_ordinal =
						    find_oldest_ordinal(listing, &stream->entries),
					    .expired_time = stream->stream.expired_time,
					    .heard_from = stream->note.heard_from,
					    .cuts_flows = stream->note.cut_off.packets != 0 };
	struct totals open = stream->open_chunk.size ? stream->open_row.totals : TOTALS_EMPTY;

	for (size_t i = 0; i < ARRAY_COUNT(&stream->entries, *entries); i++)
		described.end_ordinal = entries[i].end_ordinal;
	for (size_t i = 0; i < ARRAY_COUNT(&stream->recent, *recent); i++)
		totals_add(&open, &recent[i].row.totals);
	/* No summary will tell of this gap until it has ended. */
	if (stream->note.heard_until > 0 && !stream->is_heard)
		totals_add(&open,
			   &(struct totals){ stream->note.heard_until, PACKET_MAX_TIME, 0, 0 });
	described.open_min_time = stream->has_rest ? 0 : open.min_time;
	described.open_max_time = stream->has_rest ? PACKET_MAX_TIME : open.max_time;
	return described;
}

int archive_list_summaries(struct archive *archive, const struct summary_visitor *visitor,
			   struct error *error)
{
	struct local_archive *local = local_archive_of(archive);
	struct summary_listing listing = { .visitor = visitor, .error = error };
	struct archive_query everything;
	int result;

	if (!local)
		return error_set(error, -ENOTSUP, "only a local archive lists its summaries");
	archive_query_init(&everything);
	everything.with_cases = true;
	result = query_open(&listing.query, &local->readers, &everything, error);
	for (unsigned int i = 0; i < listing.query.stream_count && !result; i++) {
		listing.stream = listing.query.streams[i];
		listing.from = 0;

		struct summary_stream described = describe_stream(&listing);

		listing.stopped = visitor->stream(visitor->context, &described, &listing.from);
		result = listing.stopped ? -ECANCELED
					 : list_entries(&listing, &listing.stream->entries);
	}
	listing.query.failed |= result && !listing.stopped;
	query_close(&listing.query);
	array_free(&listing.signature.slices);
	array_free(&listing.bytes);
	return listing.stopped ? listing.stopped : result;
}
