/* The set of clean blocks that evidence/verifier.c has yet to compare with their disks. */
#include <stdlib.h>
#include <sys/param.h>

#include "backing/block/blocks.h"

void unverified_subtract(struct volume *volume, uint64_t blocks)
{
	struct unverified_slots *slots = &volume->cache->unverified;

	volume->blocks.unverified -= blocks;
	slots->count -= blocks;
	if (slots->count)
		return;
	free(slots->bits);
	slots->bits = NULL;
}

void unverified_remove(struct cache *cache, uint32_t slot)
{
	cache->unverified.bits[slot / 64] &= ~(UINT64_C(1) << slot % 64);
	unverified_subtract(entry_volume(cache, cache_entry(cache, slot)), 1);
}

bool unverified_allocate(struct cache *cache)
{
	if (!cache->unverified.bits)
		cache->unverified.bits =
			calloc(howmany((uint64_t)cache->map.slots, 64), sizeof(uint64_t));
	return cache->unverified.bits;
}

void unverified_add(struct volume *volume, uint32_t slot)
{
	struct unverified_slots *slots = &volume->cache->unverified;

	volume->blocks.unverified += !slot_is_unverified(slots, slot);
	slots->count += !slot_is_unverified(slots, slot);
	slots->bits[slot / 64] |= UINT64_C(1) << slot % 64;
}
