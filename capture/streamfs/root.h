/* What a root says about streams and blocks. No I/O. */
#pragma once

#include "capture/streamfs/layout.h"

void root_copy(struct layout_root *to, const struct layout_root *from);

/* NULL if there is none. */
struct layout_stream *root_stream_in_slot(const struct layout_root *root, unsigned int slot);
struct layout_stream *root_stream(const struct layout_root *root, uint32_t id);

/* Whether the entry is of a block that the root's streams still hold. */
bool root_holds(const struct layout_root *root, const struct layout_entry *entry);
/* Whether the block was opened after the root was cut, or is of a stream that the root lacks. */
bool root_predates(const struct layout_root *root, const struct layout_entry *entry);
/* The whole sequence number of a handle's block. */
uint64_t root_sequence(const struct layout_stream *stream, const struct layout_address *address);
bool root_has_expired(const struct layout_root *root, struct streamfs_handle handle);

/* The newest blocks of a stream, which the frontier must skip. */
uint64_t root_protected_blocks(const struct layout_label *label, uint64_t guarantee,
			       unsigned int lanes);
/* The most blocks that a stream can keep from the frontier, and how many no stream can. */
uint64_t root_reserved_blocks(const struct layout_label *label, uint64_t guarantee,
			      unsigned int lanes);
uint64_t root_unreserved_blocks(const struct layout_label *label, const struct layout_root *root);

void root_describe(const struct layout_label *label, const struct layout_root *root,
		   struct streamfs_info *info);
void root_describe_stream(const struct layout_label *label, const struct layout_stream *stream,
			  struct streamfs_stream *description);

static inline struct layout_summary summary_empty(void)
{
	return (struct layout_summary){ .min_time = INT64_MAX, .max_time = INT64_MIN };
}

static inline void widen_times(int64_t *min_time, int64_t *max_time, int64_t from, int64_t to)
{
	if (from < *min_time)
		*min_time = from;
	if (to > *max_time)
		*max_time = to;
}
