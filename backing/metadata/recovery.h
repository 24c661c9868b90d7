/*
 * Rebuilds the map from the journal. Pages that a later page confirms are taken as they are.
 * The tail after them may end with a draft. In the tail a write counts only if its data is there;
 * otherwise the block keeps its earlier version, whose slot is never reused before a flush.
 *
 * A crash leaves a mirror's members unequal. A page or a block counts if either member has it, and
 * is given to the other before anything confirms it. All of it blocks.
 */
#pragma once

#include "backing/metadata/journal.h"

struct recovery {
	struct device *device;
	struct device *members[MIRROR_MEMBERS]; /* those of `device` */
	unsigned int member_count;
	struct superblock *superblock;
	struct map *map;
	const struct cache_open_options *options;
	/* Runs once the journal is known to be usable, before the new epoch is stored. */
	int (*commit)(void *context);
	void *context;

	struct journal_head head;
	uint64_t mended_pages, lost_pages, torn_blocks;
	struct device *unfit; /* a member */
};

/* Sets `unfit` to a member that lacks what the other calls durable, if any. Writes nothing. */
int recovery_compare_members(struct recovery *recovery);

/*
 * Unless the cache is read-only, this starts a new epoch and leaves the SSD agreeing with the map.
 * -EUCLEAN: pages are lost, and there was no word to salvage. -EREMOTEIO: the member `unfit`
 * cannot be made equal to the other; start again without it.
 */
int recovery_run(struct recovery *recovery);
