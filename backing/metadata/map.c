#include "backing/metadata/map.h"

#include <errno.h>
#include <xxhash.h>
#ifdef __x86_64__
#include <xxh_x86dispatch.h> /* the same hashes, with the widest vectors that the processor has */
#endif

#include "common/huge_pages.h"
#include "backing/cache.h"

#define GOLDEN_RATIO UINT64_C(0x9e3779b97f4a7c15)
/* Neighbouring blocks get neighbouring buckets, so a long request misses few cache lines. */
#define NEIGHBOURS 16

static_assert(sizeof(struct entry) == 16, "the RAM budget counts on it");

size_t map_memory(const struct map *map)
{
	return map->slots * sizeof(struct entry) +
	       ((size_t)map->bucket_count + NEIGHBOURS) * sizeof(uint32_t);
}

int map_init(struct map *map, uint32_t slots)
{
	*map = (struct map){ .slots = slots, .bucket_count = slots / 4 };

	void *memory = huge_pages_alloc(map_memory(map));

	if (!memory)
		return -ENOMEM;
	map->entries = memory;
	map->buckets = (uint32_t *)(map->entries + slots);
	return 0;
}

void map_destroy(struct map *map)
{
	huge_pages_free(map->entries, map_memory(map));
	map->entries = NULL;
}

static uint64_t mix(uint64_t value)
{
	value *= GOLDEN_RATIO;
	value ^= value >> 32;
	return value * GOLDEN_RATIO;
}

static uint32_t *bucket_of(const struct map *map, uint64_t key)
{
	uint64_t group = (mix(key / NEIGHBOURS) >> 32) * map->bucket_count >> 32;

	return &map->buckets[group + key % NEIGHBOURS];
}

uint32_t map_find(const struct map *map, uint64_t key)
{
	uint32_t link = *bucket_of(map, key);

	while (link && map->entries[link - 1].key != key)
		link = map->entries[link - 1].next;
	return link - 1;
}

void map_prefetch(const struct map *map, uint64_t key)
{
	__builtin_prefetch(bucket_of(map, key));
}

void map_link(struct map *map, uint32_t slot)
{
	uint32_t *bucket = bucket_of(map, map->entries[slot].key);

	map->entries[slot].next = *bucket;
	*bucket = slot + 1;
	if (slot >= map->touched)
		map->touched = slot + 1;
}

void map_unlink(struct map *map, uint32_t slot)
{
	uint32_t *link = bucket_of(map, map->entries[slot].key);

	while (*link && *link != slot + 1)
		link = &map->entries[*link - 1].next;
	if (*link)
		*link = map->entries[slot].next;
}

uint64_t block_checksum(uint64_t seed, uint64_t key, const void *data)
{
	return XXH3_64bits(data, CACHE_BLOCK_SIZE) ^ (mix(key ^ seed) >> 16);
}
