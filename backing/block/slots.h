/*
 * Hands out slots. One that is given back waits as pending free until the journal durably says so,
 * because until then a power cut may bring back the block that it held. Free slots can be
 * held back for a discard, but so few that a request never runs short because of it.
 */
#pragma once

#include "backing/block/runs.h"
#include "backing/metadata/journal.h"

struct slots {
	struct map *map;
	struct journal *journal;
	uint32_t free; /* a list through entry.next; plus one. Its first slot is never a held one */

	struct runs runs;
	struct slot_range held;
	uint32_t passed_over; /* a list like `free`, of the held slots whose turn has come */

	uint32_t *pending_free;
	uint64_t *pending_sequences;
	uint32_t pending_size, pending_head, pending_count;
};

int slots_init(struct slots *slots, struct map *map, struct journal *journal,
	       const struct geometry *geometry);
void slots_destroy(struct slots *slots);
size_t slots_memory(const struct slots *slots);

/* When either says no, it hurries the flush that will change that. */
bool slots_can_take(struct slots *slots);
bool slots_can_retire(struct slots *slots);

/* The caller links the slot into the map before it takes another. */
uint32_t slots_take(struct slots *slots);
void slots_retire(struct slots *slots, uint32_t slot, uint64_t sequence);
/* Frees what the last flush allows. */
void slots_reclaim(struct slots *slots);

/* Hands out none of a range from runs_find() until it is released. One range at a time. */
void slots_hold(struct slots *slots, struct slot_range range);
void slots_release(struct slots *slots, bool discarded);
