/* Chooses the dirty blocks that a volume's cleaner writes next. */
#pragma once

#include "backing/metadata/map.h"

struct volume;

/* Blocks that the disk would not take. They stay marked as queued, so no search finds them. */
struct refusals {
	uint64_t *blocks;
	uint32_t count, size;
};

/* A pass through the table that cleans all it meets, so that nothing stays dirty for too long. */
struct age_lap {
	uint64_t dirty_since_ns; /* no dirty block is older, as far as this process knows */
	uint64_t started_ns;	 /* 0 between laps */
	uint32_t position;	 /* in groups: all before it has been through the cleaner */
	uint32_t chosen;	 /* and all before this is in the batch */
};

struct clean_batch {
	uint64_t *blocks; /* sorted, and marked as queued */
	uint32_t count;
	bool urgent; /* it holds victims or refused blocks, and gives way to nothing */

	uint32_t cursors[2]; /* the group at which the search for dirty blocks, or victims, goes on
			      */
	uint32_t buffer_lap; /* groups still to be searched for the write buffer's blocks */
	struct age_lap age;
	struct refusals refused;
};

void batch_destroy(struct clean_batch *batch);
size_t batch_memory(const struct clean_batch *batch);

/* So many victims wait that they go before all else. */
bool batch_is_urgent(const struct volume *volume);
/* May leave the batch empty. Without `due`, a few victims are left to gather company. */
void batch_choose(struct volume *volume, bool due);
/* Whether dirty data may be older than one part in `parts` of its greatest age. */
bool batch_has_aged(const struct volume *volume, unsigned int parts);
/* Nothing is dirty that could be cleaned, so ages count from now. */
void batch_reset_age(struct volume *volume);
/* Sets a block of the batch aside. False without memory. */
bool batch_refuse(struct clean_batch *batch, uint64_t block);
/* These two need an empty batch. The first forgets refused blocks that have changed since. */
void batch_prune_refused(struct volume *volume);
void batch_choose_refused(struct clean_batch *batch);
/* The slot of a block of the batch, or NO_SLOT if it has changed since it was chosen. */
uint32_t batch_queued_slot(const struct volume *volume, uint64_t block);
/* Gives up the blocks from `first` on. */
void batch_truncate(struct volume *volume, uint32_t first);
void batch_clear(struct clean_batch *batch);
