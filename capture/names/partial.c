#include "capture/names/partial.h"

#include <stdlib.h>

#include "common/clock.h"
#include "common/macros.h"

#define WAYS 8U
#define MAX_MEMORY (16U << 20)
#define MAX_WAIT_NS ((int64_t)(60 * NS_PER_SECOND))

static uint32_t first_slot(uint64_t key)
{
	return (key >> 32) % (PARTIAL_SLOTS / WAYS) * WAYS;
}

static uint16_t mark_of(uint64_t key)
{
	return key >> 48 | 1;
}

void partial_close(struct partial_set *set, struct partial *partial)
{
	set->slots[partial->slot] = NULL;
	set->marks[partial->slot] = 0;
	set->memory -= partial->capacity;
	set->count--;
	free(partial->bytes);
	free(partial);
}

void partial_set_clear(struct partial_set *set)
{
	for (uint32_t slot = 0; slot < PARTIAL_SLOTS && set->count; slot++)
		if (set->slots[slot])
			partial_close(set, set->slots[slot]);
}

struct partial *partial_find(struct partial_set *set, uint64_t key, int64_t now)
{
	for (uint32_t slot = first_slot(key), end = slot + WAYS; slot < end; slot++) {
		if (set->marks[slot] != mark_of(key) || set->slots[slot]->key != key)
			continue;

		struct partial *partial = set->slots[slot];

		if (llabs(now - partial->time) <= MAX_WAIT_NS)
			return partial;
		partial_close(set, partial);
	}
	return NULL;
}

static uint32_t choose_slot(const struct partial_set *set, uint64_t key)
{
	uint32_t oldest = first_slot(key);

	for (uint32_t slot = oldest, end = slot + WAYS; slot < end; slot++) {
		if (!set->slots[slot])
			return slot;
		if (set->slots[slot]->time < set->slots[oldest]->time)
			oldest = slot;
	}
	return oldest;
}

struct partial *partial_open(struct partial_set *set, uint64_t key, int64_t now)
{
	struct partial *partial = partial_find(set, key, now);
	uint32_t slot = partial ? partial->slot : choose_slot(set, key);

	if (set->slots[slot])
		partial_close(set, set->slots[slot]);
	partial = calloc(1, sizeof(*partial));
	if (!partial)
		return NULL;
	partial->key = key;
	partial->time = now;
	partial->slot = slot;
	set->slots[slot] = partial;
	set->marks[slot] = mark_of(key);
	set->count++;
	return partial;
}

static bool make_room(struct partial_set *set, struct partial *partial, uint32_t size)
{
	if (size <= partial->capacity)
		return true;
	size = MIN(2 * size, PARTIAL_MAX_SIZE);
	while (set->memory + size > MAX_MEMORY) {
		struct partial *victim = set->slots[set->next_victim++ % PARTIAL_SLOTS];

		if (victim && victim != partial)
			partial_close(set, victim);
	}

	uint8_t *bytes = realloc(partial->bytes, size);

	if (!bytes)
		return false;
	set->memory += size - partial->capacity;
	partial->bytes = bytes;
	partial->capacity = size;
	return true;
}

/* Copies the bytes from start to end into the holes between runs, and joins the runs. */
static void fill(struct partial *partial, const uint8_t *bytes, uint32_t start, uint32_t end)
{
	uint32_t first = 0;
	uint32_t next = start;

	while (first < partial->run_count && partial->runs[first].end < start)
		first++;

	uint32_t after = first;

	for (; after < partial->run_count && partial->runs[after].start <= end; after++) {
		if (partial->runs[after].start > next)
			memcpy(partial->bytes + next, bytes + (next - start),
			       partial->runs[after].start - next);
		next = partial->runs[after].end;
	}
	if (next < end)
		memcpy(partial->bytes + next, bytes + (next - start), end - next);
	if (after > first)
		start = MIN(start, partial->runs[first].start);
	else if (partial->run_count == PARTIAL_MAX_RUNS)
		return;
	memmove(&partial->runs[first + 1], &partial->runs[after],
		(partial->run_count - after) * sizeof(*partial->runs));
	partial->run_count = partial->run_count + 1 - (after - first);
	partial->runs[first].start = start;
	partial->runs[first].end = MAX(end, next);
}

bool partial_add(struct partial_set *set, struct partial *partial, const struct payload *piece)
{
	int64_t offset = (int32_t)(piece->position - partial->start);
	int64_t start = MAX(offset, 0);
	int64_t end = MIN(offset + piece->length, (int64_t)PARTIAL_MAX_SIZE);
	uint32_t before = partial_length(partial);

	if (start >= end || !make_room(set, partial, end))
		return false;
	fill(partial, piece->bytes + (start - offset), start, end);
	return partial_length(partial) > before;
}

void partial_consume(struct partial *partial, uint32_t length)
{
	if (!length)
		return;
	memmove(partial->bytes, partial->bytes + length,
		partial->runs[partial->run_count - 1].end - length);
	for (uint32_t i = 0; i < partial->run_count; i++) {
		partial->runs[i].start -= i ? length : 0;
		partial->runs[i].end -= length;
	}
	partial->start += length;
}
