#include "backing/core/invariant.h"
#include "backing/block/slots.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

static void push(struct slots *slots, uint32_t *list, uint32_t slot)
{
	slots->map->entries[slot] = (struct entry){ .next = *list };
	*list = slot + 1;
}

static uint32_t pop(struct slots *slots, uint32_t *list)
{
	uint32_t slot = *list - 1;

	*list = slots->map->entries[slot].next;
	return slot;
}

int slots_init(struct slots *slots, struct map *map, struct journal *journal,
	       const struct geometry *geometry)
{
	uint32_t pending_size = geometry->spare_slots;

	*slots = (struct slots){
		.map = map,
		.journal = journal,
		.pending_free = calloc(pending_size, sizeof(*slots->pending_free)),
		.pending_sequences = calloc(pending_size, sizeof(*slots->pending_sequences)),
		.pending_size = pending_size,
	};
	if (!slots->pending_free || !slots->pending_sequences || !runs_init(&slots->runs, geometry))
		return -ENOMEM;
	for (uint32_t end = map->touched; end;) {
		uint32_t first = end;

		while (first && entry_is_live(&map->entries[first - 1]))
			first--;
		runs_note_taken(&slots->runs, (struct slot_range){ first, end - first });
		if (first)
			push(slots, &slots->free, --first);
		end = first;
	}
	return 0;
}

void slots_destroy(struct slots *slots)
{
	free(slots->pending_free);
	free(slots->pending_sequences);
	runs_destroy(&slots->runs);
}

size_t slots_memory(const struct slots *slots)
{
	return slots->pending_size *
		       (sizeof(*slots->pending_free) + sizeof(*slots->pending_sequences)) +
	       runs_memory(&slots->runs);
}

/* Asks for a flush that frees at least `count` slots. */
static void hurry(struct slots *slots, uint32_t count)
{
	uint32_t index = (slots->pending_head + count - 1) % slots->pending_size;

	if (slots->pending_count >= count)
		journal_await_durable(slots->journal, slots->pending_sequences[index]);
}

static bool is_held(const struct slots *slots, uint32_t slot)
{
	return slot - slots->held.first < slots->held.count;
}

static void pass_over_held(struct slots *slots)
{
	while (slots->free && is_held(slots, slots->free - 1))
		push(slots, &slots->passed_over, pop(slots, &slots->free));
}

static uint32_t next_untouched(const struct slots *slots)
{
	uint32_t slot = slots->map->touched;

	return is_held(slots, slot) ? slots->held.first + slots->held.count : slot;
}

bool slots_can_take(struct slots *slots)
{
	if (slots->free || next_untouched(slots) < slots->map->slots)
		return true;
	hurry(slots, 1);
	return false;
}

bool slots_can_retire(struct slots *slots)
{
	if (slots->pending_count < slots->pending_size)
		return true;
	hurry(slots, 1);
	return false;
}

/* Used slots come first: untouched ones cost memory, and in a file an extent conversion. */
uint32_t slots_take(struct slots *slots)
{
	uint32_t slot;

	if (slots->free) {
		slot = pop(slots, &slots->free);
		pass_over_held(slots);
	} else {
		for (slot = slots->map->touched; is_held(slots, slot); slot++)
			push(slots, &slots->passed_over, slot);
	}
	INVARIANT(10, !is_held(slots, slot));
	runs_note_taken(&slots->runs, (struct slot_range){ slot, 1 });
	return slot;
}

void slots_hold(struct slots *slots, struct slot_range range)
{
	for (uint32_t i = 0; i < range.count && range.first + i < slots->map->touched; i++)
		INVARIANT(10, slots->map->entries[range.first + i].state == BLOCK_FREE);
	slots->held = range;
	pass_over_held(slots);
}

void slots_release(struct slots *slots, bool discarded)
{
	if (discarded)
		runs_note_discarded(&slots->runs, slots->held);
	slots->held.count = 0;
	while (slots->passed_over)
		push(slots, &slots->free, pop(slots, &slots->passed_over));
}

void slots_retire(struct slots *slots, uint32_t slot, uint64_t sequence)
{
	uint32_t index = (slots->pending_head + slots->pending_count++) % slots->pending_size;

	slots->pending_free[index] = slot;
	slots->pending_sequences[index] = sequence;
	hurry(slots, slots->pending_size / 4);
}

static int compare_slots(const void *left, const void *right)
{
	uint32_t a = *(const uint32_t *)left, b = *(const uint32_t *)right;

	return (a > b) - (a < b);
}

/* Invariant 2. Stops at the end of the ring. Returns how many it freed. */
static uint32_t reclaim_run(struct slots *slots)
{
	uint32_t *first = slots->pending_free + slots->pending_head;
	uint32_t limit = MIN(slots->pending_count, slots->pending_size - slots->pending_head);
	uint32_t count = 0;

	while (count < limit &&
	       slots->pending_sequences[slots->pending_head + count] <= slots->journal->durable)
		count++;
	if (!count)
		return 0;
	/* Taken in rising order, neighbouring slots let a long request be one I/O. */
	qsort(first, count, sizeof(*first), compare_slots);
	for (uint32_t i = count; i-- > 0;) {
		INVARIANT(2, slots->map->entries[first[i]].state == BLOCK_RETIRED);
		map_unlink(slots->map, first[i]);
		push(slots, &slots->free, first[i]);
		runs_note_freed(&slots->runs, first[i]);
	}
	slots->pending_head = (slots->pending_head + count) % slots->pending_size;
	slots->pending_count -= count;
	return count;
}

void slots_reclaim(struct slots *slots)
{
	while (reclaim_run(slots))
		;
	hurry(slots, slots->pending_size / 4);
}
