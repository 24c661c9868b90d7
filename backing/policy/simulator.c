#include "backing/policy/simulator.h"

#include <stdlib.h>

struct simulated_block {
	uint64_t number;
	uint32_t next; /* in its hash chain, or in the free list */
	uint8_t volume, io_class;
	bool dirty, used;
};

struct simulator {
	struct policy *policy;
	struct simulated_block *entries;
	uint32_t *chains;
	uint64_t written_back, stored;
	uint32_t capacity, first_free;
	uint32_t *buffer, buffered; /* slots that were dirtied by a buffered class */
};

struct policy_block simulator_block(const struct simulator *simulator, uint32_t slot)
{
	const struct simulated_block *entry = &simulator->entries[slot];

	return (struct policy_block){ entry->number, entry->volume, entry->io_class, entry->dirty };
}

static struct policy_block describe(void *context, uint32_t slot)
{
	return simulator_block(context, slot);
}

static uint32_t find(void *context, uint8_t volume, uint64_t number)
{
	return simulator_find(context, volume, number);
}

struct simulator *simulator_create(const struct policy_settings *settings, uint32_t capacity)
{
	struct simulator *simulator = capacity ? calloc(1, sizeof(*simulator)) : NULL;

	if (!simulator)
		return NULL;
	simulator->capacity = capacity;
	simulator->entries = calloc(capacity, sizeof(*simulator->entries));
	simulator->chains = calloc(capacity, sizeof(*simulator->chains));
	simulator->buffer = calloc(capacity + 1UL, sizeof(*simulator->buffer));
	simulator->policy = policy_create(settings, capacity, capacity,
					  (struct policy_owner){ describe, find, simulator });
	if (!simulator->entries || !simulator->chains || !simulator->buffer || !simulator->policy) {
		simulator_destroy(simulator);
		return NULL;
	}
	for (uint32_t slot = 0; slot < capacity; slot++) {
		simulator->chains[slot] = POLICY_NO_SLOT;
		simulator->entries[slot].next = slot + 1 < capacity ? slot + 1 : POLICY_NO_SLOT;
	}
	return simulator;
}

void simulator_destroy(struct simulator *simulator)
{
	if (!simulator)
		return;
	policy_destroy(simulator->policy);
	free(simulator->entries);
	free(simulator->chains);
	free(simulator->buffer);
	free(simulator);
}

struct policy *simulator_policy(struct simulator *simulator)
{
	return simulator->policy;
}

uint64_t simulator_written_back(const struct simulator *simulator)
{
	return simulator->written_back;
}

uint64_t simulator_stored(const struct simulator *simulator)
{
	return simulator->stored;
}

/* The link that points to the block, or the one that ends its chain. */
static uint32_t *link_to(const struct simulator *simulator, uint8_t volume, uint64_t number)
{
	uint64_t hash = (number ^ (uint64_t)volume << 40) * UINT64_C(0x9e3779b97f4a7c15);
	uint32_t *link = &simulator->chains[(hash >> 32) * simulator->capacity >> 32];

	while (*link != POLICY_NO_SLOT && (simulator->entries[*link].number != number ||
					   simulator->entries[*link].volume != volume))
		link = &simulator->entries[*link].next;
	return link;
}

uint32_t simulator_find(const struct simulator *simulator, uint8_t volume, uint64_t number)
{
	return *link_to(simulator, volume, number);
}

static void remove_slot(struct simulator *simulator, uint32_t slot, enum policy_departure reason)
{
	struct simulated_block *entry = &simulator->entries[slot];

	policy_remove(simulator->policy, slot, reason);
	simulator->written_back += entry->dirty && reason == POLICY_EVICTED;
	*link_to(simulator, entry->volume, entry->number) = entry->next;
	*entry = (struct simulated_block){ .next = simulator->first_free };
	simulator->first_free = slot;
}

static bool make_room(struct simulator *simulator, const struct policy_access *access)
{
	if (!policy_admits(simulator->policy, access))
		return false;
	if (simulator->first_free != POLICY_NO_SLOT && !policy_at_cap(simulator->policy, access))
		return true;

	uint32_t victim = policy_victim(simulator->policy, access);

	if (victim != POLICY_NO_SLOT)
		remove_slot(simulator, victim, POLICY_EVICTED);
	return victim != POLICY_NO_SLOT;
}

static void make_dirty(struct simulator *simulator, uint32_t slot)
{
	struct simulated_block *entry = &simulator->entries[slot];

	entry->dirty = true;
	if (!(policy_buffered_classes(simulator->policy) >> entry->io_class & 1))
		return;
	simulator->buffer[simulator->buffered++] = slot;
	if (simulator->buffered <= policy_buffer_blocks(simulator->policy))
		return;
	while (simulator->buffered) {
		slot = simulator->buffer[--simulator->buffered];
		if (simulator->entries[slot].dirty) {
			simulator->entries[slot].dirty = false;
			policy_cleaned(simulator->policy, slot);
			simulator->written_back++;
		}
	}
}

enum simulator_outcome simulator_access(struct simulator *simulator,
					const struct policy_access *access)
{
	const struct policy_block *block = &access->block;
	uint32_t slot = simulator_find(simulator, block->volume, block->number);

	if (slot != POLICY_NO_SLOT) {
		simulator->entries[slot].io_class = policy_hit(simulator->policy, slot, access);
		if (block->dirty && !simulator->entries[slot].dirty)
			make_dirty(simulator, slot);
		simulator->stored += access->write;
		return SIMULATOR_HIT;
	}
	if (!make_room(simulator, access)) {
		if (!access->around)
			policy_bypassed(simulator->policy, access);
		return SIMULATOR_BYPASSED;
	}
	slot = simulator->first_free;
	simulator->first_free = simulator->entries[slot].next;
	*link_to(simulator, block->volume, block->number) = slot;
	simulator->entries[slot] = (struct simulated_block){
		block->number, POLICY_NO_SLOT, block->volume, block->io_class, block->dirty, true,
	};
	policy_insert(simulator->policy, slot, access);
	if (block->dirty)
		make_dirty(simulator, slot);
	simulator->stored++;
	return SIMULATOR_ALLOCATED;
}

static bool holds_all(const struct simulator *simulator, uint8_t volume, struct policy_range range)
{
	for (uint64_t i = 0; i < range.count; i++)
		if (simulator_find(simulator, volume, range.first + i) == POLICY_NO_SLOT)
			return false;
	return true;
}

struct simulator_read simulator_read(struct simulator *simulator, struct policy_access access)
{
	struct policy_range range = access.request;
	struct simulator_read read = { 0 };

	access.block.number = range.first;
	access.extent_blocks = policy_read_around(simulator->policy, &access);
	if (access.extent_blocks && holds_all(simulator, access.block.volume, range))
		access.extent_blocks = 0;
	if (access.extent_blocks)
		range = policy_widen(range, access.extent_blocks);
	for (uint64_t number = range.first; number < range.first + range.count; number++) {
		access.block.number = number;
		access.around = number - access.request.first >= access.request.count;
		if (access.around &&
		    simulator_find(simulator, access.block.volume, number) != POLICY_NO_SLOT)
			continue;
		if (simulator_access(simulator, &access) == SIMULATOR_HIT)
			continue;
		read.missed += !access.around;
		read.fetched.first = read.fetched.count ? read.fetched.first : number;
		read.fetched.count = number + 1 - read.fetched.first;
	}
	return read;
}

void simulator_discard(struct simulator *simulator, uint8_t volume, uint64_t first, uint64_t count)
{
	bool by_slot = count > simulator->capacity;

	for (uint32_t i = 0; i < (by_slot ? simulator->capacity : count); i++) {
		uint32_t slot = by_slot ? i : simulator_find(simulator, volume, first + i);

		if (slot != POLICY_NO_SLOT && simulator->entries[slot].used &&
		    simulator->entries[slot].volume == volume &&
		    simulator->entries[slot].number - first < count)
			remove_slot(simulator, slot, POLICY_DISCARDED);
	}
}
