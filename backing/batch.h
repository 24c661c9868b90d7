/* Chooses the dirty blocks that a volume's cleaner writes next. */
#pragma once

#include "backing/metadata/map.h"

#define BATCH_GROUP_SLOTS 64

struct volume;

/* A bit for each group of slots that may hold such a block of this volume. */
struct group_set {
	uint64_t *bits;
	uint32_t cursor;
};

struct batch {
	uint64_t *blocks; /* sorted, and marked as queued */
	uint32_t count;
	bool urgent; /* it holds only victims and their neighbours */

	struct group_set dirty, leaving;
	uint32_t groups;
	uint32_t buffer_lap; /* groups still to be searched for the write buffer's blocks */
};

int batch_init(struct batch *batch, uint32_t slots);
void batch_destroy(struct batch *batch);
size_t batch_memory(const struct batch *batch);

static inline void batch_notice(struct batch *batch, uint32_t slot, const struct entry *entry)
{
	uint32_t group = slot / BATCH_GROUP_SLOTS;
	uint64_t bit = UINT64_C(1) << group % 64;

	batch->dirty.bits[group / 64] |= bit;
	if (entry->state == BLOCK_LEAVING)
		batch->leaving.bits[group / 64] |= bit;
}

/* So many victims wait that they go before all else. */
bool batch_is_urgent(const struct volume *volume);
/* May leave the batch empty. Without `due`, a few victims are left to gather company. */
void batch_choose(struct volume *volume, bool due);
/* The slot of a block of the batch, or NO_SLOT if it has changed since it was chosen. */
uint32_t batch_slot(const struct volume *volume, uint32_t index);
/* Gives up the blocks from `first` on. */
void batch_truncate(struct volume *volume, uint32_t first);
void batch_clear(struct batch *batch);
