#include "backing/metadata/map.h"

#include <errno.h>
#include <sys/param.h>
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
#define PREFETCH_DISTANCE 48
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

void map_prefetch(const struct map *map, const uint64_t *keys, unsigned int count)
{
	struct search {
		const uint32_t *link;
		uint64_t key;
	} searches[MAP_MOST_PREFETCHED];

	for (unsigned int i = 0; i < count; i++) {
		searches[i] = (struct search){ bucket_of(map, keys[i]), keys[i] };
		__builtin_prefetch(searches[i].link);
	}
	for (bool in_buckets = true; count; in_buckets = false) {
		unsigned int going = 0;

		for (unsigned int i = 0; i < count; i++) {
			struct search search = searches[i];
			uint32_t bit = filter_bit(map, search.key), link = *search.link;

			if (!link || (link & bit) != bit ||
			    (!in_buckets &&
			     CONTAINER_OF(search.link, const struct entry, next)->key ==
				     search.key))
				continue;
			search.link = &map->entries[slot_of(map, link)].next;
			__builtin_prefetch(search.link);
			searches[going++] = search;
		}
		count = going;
	}
}

static inline void link_slot(struct map *map, uint32_t slot, uint64_t key)
{
	uint32_t *bucket = bucket_of(map, key);
	uint32_t first = *bucket;

	*bucket = (first & ~slot_mask(map)) | filter_bit(map, key) | (slot + 1);
	map->entries[slot].next = first;
	if (slot >= map->touched)
		map->touched = slot + 1;
}

void map_link(struct map *map, uint32_t slot)
{
	link_slot(map, slot, map->entries[slot].key);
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

static bool is_live(const struct map *map, uint32_t slot)
{
	return slot < map->touched && entry_is_live(&map->entries[slot]);
}

void map_clear(struct map *map, uint32_t slot)
{
	if (is_live(map, slot)) {
		map_unlink(map, slot);
		map->entries[slot] = (struct entry){ 0 };
	}
}

void map_set(struct map *map, uint32_t slot, const struct entry *entry, bool may_move)
{
	struct entry *old = &map->entries[slot];

	if (!entry_is_live(entry)) {
		map_clear(map, slot);
	} else if (is_live(map, slot) && old->key == entry->key) {
		uint32_t next = old->next;

		*old = *entry;
		old->next = next;
	} else {
		map_clear(map, slot);
		if (may_move)
			map_clear(map, map_find(map, entry->key));
		*old = *entry;
		map_link(map, slot);
	}
}

void map_set_run(struct map *map, uint32_t first, const struct entry *entries, uint32_t count,
		 bool may_move)
{
	uint32_t slot = first;

	for (uint32_t i = 0; i < MIN(count, PREFETCH_DISTANCE); i++)
		__builtin_prefetch(bucket_of(map, entries[i].key));
	for (uint32_t i = 0; i < count; i++) {
		if (i + PREFETCH_DISTANCE < count)
			__builtin_prefetch(bucket_of(map, entries[i + PREFETCH_DISTANCE].key));
		if (may_move || is_live(map, slot)) {
			map_set(map, slot, &entries[i], may_move);
		} else if (entry_is_live(&entries[i])) {
			map->entries[slot] = entries[i];
			link_slot(map, slot, entries[i].key);
		}
		if (++slot == map->slots)
			slot = 0;
	}
}

uint64_t block_checksum(uint64_t seed, uint64_t key, const void *data)
{
	return XXH3_64bits(data, CACHE_BLOCK_SIZE) ^ (mix(key ^ seed) >> 16);
}
