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
#define LINK_BITS 32
/* Any other odd number of mixed bits, so that the keys of one chain differ in the product. */
#define FILTER_MULTIPLIER UINT64_C(0xd6e8feb86659fd93)

static_assert(sizeof(struct entry) == 16, "the RAM budget counts on it");

size_t map_memory(const struct map *map)
{
	return map->slots * sizeof(struct entry) +
	       ((size_t)map->bucket_count + NEIGHBOURS) * sizeof(uint32_t);
}

int map_init(struct map *map, uint32_t slots)
{
	*map = (struct map){ .slots = slots,
			     .bucket_count = slots / 4,
			     .slot_bits = LINK_BITS - __builtin_clz(slots | 1) };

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

/* 0 if the links have no bit to spare. */
static uint32_t filter_bit(const struct map *map, uint64_t key)
{
	uint64_t place = (key * FILTER_MULTIPLIER >> 32) * (LINK_BITS - map->slot_bits) >> 32;

	return (uint32_t)(UINT64_C(1) << (map->slot_bits + place));
}

static uint32_t slot_mask(const struct map *map)
{
	return UINT32_MAX >> (LINK_BITS - map->slot_bits);
}

static uint32_t slot_of(const struct map *map, uint32_t link)
{
	return (link & slot_mask(map)) - 1;
}

uint32_t map_find(const struct map *map, uint64_t key)
{
	uint32_t bit = filter_bit(map, key);

	for (uint32_t link = *bucket_of(map, key); link && (link & bit) == bit;) {
		const struct entry *entry = &map->entries[slot_of(map, link)];

		if (entry->key == key)
			return slot_of(map, link);
		link = entry->next;
	}
	return NO_SLOT;
}

void map_prefetch(const struct map *map, uint64_t key)
{
	__builtin_prefetch(bucket_of(map, key));
}

void map_link(struct map *map, uint32_t slot)
{
	struct entry *entry = &map->entries[slot];
	uint32_t *bucket = bucket_of(map, entry->key);

	entry->next = *bucket;
	*bucket = (*bucket & ~slot_mask(map)) | filter_bit(map, entry->key) | (slot + 1);
	if (slot >= map->touched)
		map->touched = slot + 1;
}

void map_unlink(struct map *map, uint32_t slot)
{
	const struct entry *entry = &map->entries[slot];
	uint32_t bit = filter_bit(map, entry->key);
	uint32_t *link = bucket_of(map, entry->key);
	uint32_t *outdated = link; /* from here to the slot, no other key has its bit */

	while (*link && slot_of(map, *link) != slot) {
		struct entry *earlier = &map->entries[slot_of(map, *link)];

		link = &earlier->next;
		outdated = filter_bit(map, earlier->key) == bit ? link : outdated;
	}
	if (!*link)
		return;
	*link = entry->next;
	if (entry->next & bit)
		return;
	for (; outdated != link; outdated = &map->entries[slot_of(map, *outdated)].next)
		*outdated &= ~bit;
}

uint64_t block_checksum(uint64_t seed, uint64_t key, const void *data)
{
	return XXH3_64bits(data, CACHE_BLOCK_SIZE) ^ (mix(key ^ seed) >> 16);
}
