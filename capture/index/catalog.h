/* The upper levels of a stream's index: its note, and the lists of entries below it. */
#pragma once

#include "capture/index/members.h"
#include "capture/index/node.h"

/* -EBADMSG for a stream that holds no packets, and -ENOTSUP for one from a later release. */
int note_decode(const struct streamfs_stream *stream, struct stream_note *note);

/* Checks entries as they were read: in order, and all of a level below `level`. */
int entries_validate(const struct array *entries, unsigned int level, struct error *error);

/* Replaces `entries` with those of a catalog of this level, or of LEVELS for a stream's newest. */
int catalog_read(struct streamfs_reader *reader, struct streamfs_handle handle, unsigned int level,
		 struct array *entries, struct error *error);

/* The entry for a node above these, without its handle and level. */
struct index_entry entries_sum(const struct index_entry *entries, size_t count);

/* Whether all of the entry's packets are overwritten, and whether none is. */
bool entry_is_gone(const struct streamfs_reader *reader, const struct index_entry *entry);
bool entry_is_whole(const struct streamfs_reader *reader, const struct index_entry *entry);

static inline bool totals_are_sane(const struct totals *totals)
{
	return totals->min_time >= 0 && totals->min_time <= totals->max_time &&
	       totals->max_time < INT64_MAX;
}
