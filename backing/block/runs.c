#include "backing/block/runs.h"

#include <stdlib.h>
#include <sys/param.h>

#include "backing/cache.h"

#define LONGEST_RUN 256u /* 1 MiB, a multiple of most SSDs' granularity */
#define SEARCH_STEP 32768u

enum run_state {
	RUN_RECENT,
	RUN_RESTED,
	RUN_DISCARDED,
};

bool runs_init(struct runs *runs, const struct geometry *geometry)
{
	/* Half of the spare slots are for victims, so this leaves a quarter to keep writes moving.
	 */
	uint32_t most_slots = geometry->spare_slots / 4;
	uint32_t shift = 31 - __builtin_clz(MIN(most_slots, LONGEST_RUN));
	uint32_t length = 1u << shift;
	uint32_t lead = geometry->data_offset / CACHE_BLOCK_SIZE % length;
	uint32_t count = howmany(lead + geometry->slots, length);

	*runs = (struct runs){
		.table = calloc(count, sizeof(struct run)),
		.count = count,
		.shift = shift,
		.lead = lead,
		.most_held = most_slots / length,
	};
	if (!runs->table)
		return false;
	runs->table[0].used = lead;
	runs->table[count - 1].used += count * length - lead - geometry->slots;
	for (uint32_t i = 0; i < count; i++)
		runs->undiscarded += !runs->table[i].used;
	return true;
}

void runs_destroy(struct runs *runs)
{
	free(runs->table);
}

size_t runs_memory(const struct runs *runs)
{
	return runs->count * sizeof(struct run);
}

static struct run *run_of(const struct runs *runs, uint32_t slot)
{
	return &runs->table[(slot + runs->lead) >> runs->shift];
}

static bool is_undiscarded(const struct run *run)
{
	return !run->used && run->state != RUN_DISCARDED;
}

void runs_note_taken(struct runs *runs, struct slot_range range)
{
	uint32_t length = 1u << runs->shift;

	while (range.count) {
		struct run *run = run_of(runs, range.first);
		uint32_t part = MIN(range.count, length - (runs->lead + range.first) % length);

		runs->undiscarded -= is_undiscarded(run);
		run->used += part;
		run->state = RUN_RECENT;
		range = (struct slot_range){ range.first + part, range.count - part };
	}
}

void runs_note_freed(struct runs *runs, uint32_t slot)
{
	runs->undiscarded += !--run_of(runs, slot)->used;
}

void runs_note_discarded(struct runs *runs, struct slot_range range)
{
	struct run *first = run_of(runs, range.first);
	uint32_t count = range.count >> runs->shift;

	for (uint32_t i = 0; i < count; i++)
		first[i].state = RUN_DISCARDED;
	runs->undiscarded -= count;
}

static bool cursor_is_rested(const struct runs *runs)
{
	return !runs_search_has_ended(runs) && runs->table[runs->cursor].state == RUN_RESTED;
}

struct slot_range runs_find(struct runs *runs)
{
	uint32_t count = 0;

	if (runs_search_has_ended(runs))
		runs->cursor = 0;

	uint32_t end = MIN(runs->cursor + SEARCH_STEP, runs->count);

	for (; runs->cursor < end && !cursor_is_rested(runs); runs->cursor++)
		if (is_undiscarded(&runs->table[runs->cursor]))
			runs->table[runs->cursor].state = RUN_RESTED;

	uint32_t first = (runs->cursor << runs->shift) - runs->lead;

	for (; count < runs->most_held && cursor_is_rested(runs); runs->cursor++)
		count++;
	return (struct slot_range){ first, count << runs->shift };
}
