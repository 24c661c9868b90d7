/*
 * Which runs of slots are wholly free, and whether the SSD has been told. A run is aligned on the
 * device, so the first and the last may be short; those never count as free. Two bytes a run.
 *
 *              runs_find            runs_note_discarded
 *     RECENT ------------> RESTED ---------------------> DISCARDED
 *        ^                    |                              |
 *        +--------------------+------------------------------+  runs_note_taken
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/metadata/geometry.h"

struct run {
	uint16_t used : 14; /* slots that are not free */
	uint16_t state : 2;
};

struct runs {
	struct run *table;
	uint32_t count;
	uint32_t shift;	      /* a run has two to this power slots */
	uint32_t lead;	      /* the first run is short by so many */
	uint32_t most_held;   /* runs in one discard */
	uint32_t undiscarded; /* free runs that are RECENT or RESTED */
	uint32_t cursor;      /* of the search; `count` when it has ended */
};

struct slot_range {
	uint32_t first, count;
};

/* Every slot starts as free, and not yet discarded. False without memory. */
bool runs_init(struct runs *runs, const struct geometry *geometry);
void runs_destroy(struct runs *runs);
size_t runs_memory(const struct runs *runs);

void runs_note_taken(struct runs *runs, struct slot_range range);
void runs_note_freed(struct runs *runs, uint32_t slot);
void runs_note_discarded(struct runs *runs, struct slot_range range);

static inline bool runs_search_has_ended(const struct runs *runs)
{
	return runs->cursor == runs->count;
}

/*
 * Goes a bounded way on with the search, or begins the next, for neighbouring runs that have been
 * free since the search before. The range is empty if it found none.
 */
struct slot_range runs_find(struct runs *runs);
