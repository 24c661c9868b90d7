/*
 * A lane's blocks in the order in which they were filled. The frontier skips protected blocks, so
 * that is not their order on the volume: each pass over the map takes the oldest few thousand.
 */
#pragma once

#include "capture/streamfs/reader.h"

/* Records that cannot be delivered. */
struct walk_loss {
	int cause; /* 0, -ESTALE or -EBADMSG */
	int64_t min_time;
	int64_t max_time;
};

struct lane_walk {
	struct streamfs_reader *reader;
	struct streamfs_selection selection;
	uint64_t refreshes;
	uint64_t next_sequence; /* where the next pass starts */
	bool started;
	bool finished;

	struct placed_entry *blocks; /* the result of the last pass */
	size_t count;
	size_t capacity;
	struct walk_loss expired;
	struct walk_loss destroyed;

	uint64_t limit; /* this pass has no room for sequences from here on */
	bool ranges_known;
	struct {
		uint64_t first;
		uint64_t end;
	} ranges[LAYOUT_SUMMARIES]; /* the selected sequences under each summary */
};

/* -ENOENT without such a stream or lane. */
int walk_init(struct lane_walk *walk, struct streamfs_reader *reader,
	      const struct streamfs_selection *selection, struct error *error);
/* Replaces the blocks with the next ones, and notes what is missing before them. */
int walk_pass(struct lane_walk *walk, struct error *error);
void walk_destroy(struct lane_walk *walk);
