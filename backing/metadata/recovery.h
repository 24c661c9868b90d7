/*
 * Rebuilds the map from the journal. Pages that a later page confirms are taken as they are.
 * In the tail after them a write counts only if its data is there; otherwise the block keeps its
 * earlier version, whose slot is never reused before a flush. All of it blocks.
 */
#pragma once

#include "backing/metadata/journal.h"

struct recovery {
	struct device *device;
	struct superblock *superblock;
	struct map *map;
	const struct cache_open_options *options;

	struct journal_head head;
	uint64_t mended_pages, lost_pages, torn_blocks;
};

/*
 * Unless the cache is read-only, this starts a new epoch and leaves the SSD agreeing with the map.
 * -EUCLEAN: pages are lost, and there was no word to salvage.
 */
int recovery_run(struct recovery *recovery);
