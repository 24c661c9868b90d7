#include "backing/core/invariant.h"
#include "backing/block/slots.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

static void push_free(struct slots *slots, uint32_t slot)
{
	slots->map->entries[slot] = (struct entry){ .next = slots->free };
	slots->free = slot + 1;
}

int slots_init(struct slots *slots, struct map *map, struct journal *journal, uint32_t pending_size)
{
	*slots = (struct slots){
		.map = map,
		.journal = journal,
		.pending_free = calloc(pending_size, sizeof(*slots->pending_free)),
		.pending_sequences = calloc(pending_size, sizeof(*slots->pending_sequences)),
		.pending_size = pending_size,
	};
	for (uint32_t slot = map->touched; slot-- > 0;)
		if (!entry_is_live(&map->entries[slot]))
			push_free(slots, slot);
	return slots->pending_free && slots->pending_sequences ? 0 : -ENOMEM;
}

void slots_destroy(struct slots *slots)
{
	free(slots->pending_free);
	free(slots->pending_sequences);
}

size_t slots_memory(const struct slots *slots)
{
	return slots->pending_size *
	       (sizeof(*slots->pending_free) + sizeof(*slots->pending_sequences));
}

/* Asks for a flush that frees at least `count` slots. */
static void hurry(struct slots *slots, uint32_t count)
{
	uint32_t index = (slots->pending_head + count - 1) % slots->pending_size;

	if (slots->pending_count >= count)
		journal_await_durable(slots->journal, slots->pending_sequences[index]);
}

bool slots_can_take(struct slots *slots)
{
	if (slots->free || slots->map->touched < slots->map->slots)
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
	if (!slots->free)
		return slots->map->touched;

	uint32_t slot = slots->free - 1;

	slots->free = slots->map->entries[slot].next;
	return slot;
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
		push_free(slots, first[i]);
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
