#include "capture/index/catalog.h"

#include <errno.h>

int note_decode(const struct streamfs_stream *stream, struct stream_note *note)
{
	memcpy(note, stream->settings.note, sizeof(*note));
	if (note->magic != ARCHIVE_MAGIC)
		return -EBADMSG;
	if (note->version > ARCHIVE_VERSION)
		return -ENOTSUP;
	return note->link_type_count > NOTE_LINK_TYPES ? -EBADMSG : 0;
}

int entries_validate(const struct array *entries, unsigned int level, struct error *error)
{
	const struct index_entry *entry = entries->data;
	uint64_t ordinal = 0;

	if (entries->size % sizeof(*entry))
		return node_malformed(error);
	for (size_t left = ARRAY_COUNT(entries, *entry); left; left--, entry++) {
		if (entry->level >= level || entry->first_ordinal < ordinal ||
		    entry->end_ordinal < entry->first_ordinal || !totals_are_sane(&entry->totals))
			return node_malformed(error);
		ordinal = entry->end_ordinal;
	}
	return 0;
}

int catalog_read(struct streamfs_reader *reader, struct streamfs_handle handle, unsigned int level,
		 struct array *entries, struct error *error)
{
	struct stored_node node;
	int result = node_open(&node, reader, handle, RECORD_CATALOG, error);

	if (!result)
		result = node_read_section(&node, (struct section){ 0, node.length }, entries,
					   error);
	if (!result)
		result = entries_validate(entries, level, error);
	if (result)
		entries->size = 0;
	node_close(&node);
	return result;
}

struct index_entry entries_sum(const struct index_entry *entries, size_t count)
{
	struct index_entry sum = { .first_chunk = entries[0].first_chunk,
				   .last_chunk = entries[count - 1].last_chunk,
				   .first_ordinal = entries[0].first_ordinal,
				   .end_ordinal = entries[count - 1].end_ordinal,
				   .totals = TOTALS_EMPTY };

	for (size_t i = 0; i < count; i++) {
		totals_add(&sum.totals, &entries[i].totals);
		sum.has_gaps |= entries[i].has_gaps;
	}
	return sum;
}

bool entry_is_gone(const struct streamfs_reader *reader, const struct index_entry *entry)
{
	return streamfs_handle_is_set(entry->last_chunk) &&
	       streamfs_expired(reader, entry->last_chunk);
}

bool entry_is_whole(const struct streamfs_reader *reader, const struct index_entry *entry)
{
	return streamfs_handle_is_set(entry->first_chunk) &&
	       !streamfs_expired(reader, entry->first_chunk);
}
