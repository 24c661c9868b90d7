#include "backing/core/core.h"

#define LOOKUPS_PER_CALL 4096
#define SLOTS_PER_LOOKUP 8 /* in cost */

void walk_begin(struct walk *walk, struct volume *volume, uint64_t first, uint64_t count)
{
	*walk = (struct walk){
		.volume = volume,
		.first_key = key_make(volume->number, first),
		.count = count,
		.by_slot = count * SLOTS_PER_LOOKUP > volume->cache->map.touched,
	};
}

void walk_begin_whole(struct walk *walk, struct volume *volume)
{
	walk_begin(walk, volume, 0, UINT64_C(1) << TAG_BLOCK_BITS);
}

static uint32_t current_slot(const struct walk *walk, const struct map *map)
{
	if (!walk->by_slot)
		return map_find(map, walk->first_key + walk->position);

	const struct entry *entry = &map->entries[walk->position];
	bool in_range = (uint64_t)entry->key - walk->first_key < walk->count;

	return entry->state != BLOCK_FREE && in_range ? walk->position : NO_SLOT;
}

int walk_run(struct walk *walk, bool (*visit)(void *context, uint32_t slot), void *context)
{
	struct cache *cache = walk->volume->cache;
	uint64_t end = walk->by_slot ? cache->map.touched : walk->count;
	unsigned int budget = LOOKUPS_PER_CALL * (walk->by_slot ? SLOTS_PER_LOOKUP : 1);

	for (; walk->position < end; walk->position++) {
		if (!budget--) {
			cache_wake(cache);
			return -EINPROGRESS;
		}

		uint32_t slot = current_slot(walk, &cache->map);

		if (slot != NO_SLOT && !visit(context, slot))
			return -EINPROGRESS;
	}
	return 0;
}
