#include "backing/block/blocks.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/param.h>

#define DAMAGE_REPORTS 32

bool blocks_init_volume(struct volume_blocks *blocks, uint32_t slots)
{
	blocks->parked = true;
	blocks->groups = howmany(slots, GROUP_SLOTS);
	blocks->dirty_groups = calloc(howmany(blocks->groups, 64), sizeof(uint64_t));
	blocks->leaving_groups = calloc(howmany(blocks->groups, 64), sizeof(uint64_t));
	return blocks->dirty_groups && blocks->leaving_groups;
}

void blocks_destroy_volume(struct volume *volume)
{
	unverified_subtract(volume, volume->blocks.unverified);
	free(volume->blocks.dirty_groups);
	free(volume->blocks.leaving_groups);
}

uint32_t blocks_find(const struct volume *volume, uint64_t block)
{
	const struct cache *cache = volume->cache;
	uint32_t slot = volume->blocks.cached
				? map_find(&cache->map, key_make(volume->number, block))
				: NO_SLOT;

	if (slot == NO_SLOT)
		return NO_SLOT;

	const struct entry *entry = cache_entry(cache, slot);

	/* A failed SSD is asked only for what the disk does not have. */
	return (cache->failed ? entry_is_dirty(entry) : entry_is_live(entry)) ? slot : NO_SLOT;
}

uint32_t blocks_find_near(const struct volume *volume, uint64_t block, uint32_t guess)
{
	const struct cache *cache = volume->cache;

	/* No key has two live entries. */
	if (guess < cache->map.slots && !cache->failed &&
	    entry_is_live(cache_entry(cache, guess)) &&
	    cache_entry(cache, guess)->key == key_make(volume->number, block)) {
		INVARIANT(6, guess == blocks_find(volume, block));
		return guess;
	}
	return blocks_find(volume, block);
}

struct policy_block blocks_describe(void *cache, uint32_t slot)
{
	const struct entry *entry = cache_entry(cache, slot);

	return (struct policy_block){
		.number = key_block(entry->key),
		.volume = key_volume(entry->key),
		.io_class = entry->io_class,
		.dirty = entry_is_dirty(entry),
	};
}

uint32_t blocks_find_for_policy(void *cache, uint8_t volume, uint64_t block)
{
	return map_find(&((struct cache *)cache)->map, key_make(volume, block));
}

/* Adds the block to the gauges, or with -1 takes it out. */
static inline void account(struct cache *cache, uint32_t slot, int change)
{
	const struct entry *entry = cache_entry(cache, slot);
	struct volume *volume = entry_volume(cache, entry);
	struct class_stats *stats = &volume->classes[entry->io_class];

	volume->blocks.cached += change;
	stats->cached_blocks += change;
	if (entry_is_in_policy(entry))
		cache->blocks.placed += change;
	if (!entry_is_dirty(entry))
		return;

	uint32_t group = slot / GROUP_SLOTS;
	uint64_t bit = (uint64_t)(change > 0) << group % 64;

	volume->blocks.dirty_groups[group / 64] |= bit;
	volume->blocks.dirty += change;
	stats->dirty_blocks += change;
	if (entry->state == BLOCK_DIRTY) {
		cache->blocks.placed_dirty[entry->io_class] += change;
	} else if (entry->state == BLOCK_LEAVING) {
		volume->blocks.leaving_groups[group / 64] |= bit;
		volume->blocks.leaving += change;
		*(volume->blocks.parked ? &cache->blocks.parked : &cache->blocks.leaving) += change;
	} else {
		volume->blocks.lost += change;
		cache->blocks.parked += change;
	}
	INVARIANT(6, volume->blocks.lost + volume->blocks.leaving <= volume->blocks.dirty &&
			     volume->blocks.dirty <= volume->blocks.cached);
}

void blocks_park(struct volume *volume, bool parked)
{
	uint64_t moved = parked ? volume->blocks.leaving : -volume->blocks.leaving;

	volume->cache->blocks.leaving -= moved;
	volume->cache->blocks.parked += moved;
	volume->blocks.parked = parked;
}

uint32_t blocks_watch(struct cache *cache, uint32_t first, uint32_t count)
{
	uint32_t span = 0;

	cache->watch.first = first;
	for (uint32_t i = 0; i < count; i++) {
		cache->watch.unchanged[i] = entry_is_live(cache_entry(cache, first + i));
		span = cache->watch.unchanged[i] ? i + 1 : span;
	}
	return span;
}

static void change(struct cache *cache, uint32_t slot, enum block_state state, uint8_t io_class)
{
	struct entry *entry = cache_entry(cache, slot);

	INVARIANT(6, entry_is_live(entry));
	account(cache, slot, -1);
	entry->state = state;
	entry->io_class = io_class;
	account(cache, slot, 1);
}

static uint64_t record(struct cache *cache, uint32_t slot)
{
	struct delta delta = { .slot = slot, .entry = *cache_entry(cache, slot) };

	return journal_append(&cache->journal, &delta);
}

static void change_and_record(struct cache *cache, uint32_t slot, enum block_state state)
{
	struct entry *entry = cache_entry(cache, slot);

	entry->mark = MARK_NONE;
	change(cache, slot, state, entry->io_class);
	record(cache, slot);
}

void blocks_restore(struct cache *cache)
{
	for (uint32_t slot = 0; slot < cache->map.touched; slot++) {
		const struct entry *entry = cache_entry(cache, slot);

		if (!entry_is_live(entry))
			continue;
		account(cache, slot, 1);
		if (entry_is_in_policy(entry))
			policy_restore(cache->policy, slot, blocks_describe(cache, slot));
	}
}

bool blocks_can_change(struct cache *cache)
{
	return cache->failed ||
	       (journal_has_room(&cache->journal) && slots_can_retire(&cache->slots));
}

bool blocks_can_store(struct cache *cache)
{
	return blocks_can_change(cache) && slots_can_take(&cache->slots);
}

static void retire(struct cache *cache, uint32_t slot)
{
	if (slot_is_unverified(&cache->unverified, slot))
		unverified_remove(cache, slot);
	account(cache, slot, -1);
	cache_entry(cache, slot)->state = BLOCK_RETIRED;
	cache_entry(cache, slot)->mark = MARK_NONE;
	ram_forget(&cache->ram, slot);
}

void blocks_drop(struct cache *cache, uint32_t slot, enum policy_departure reason)
{
	const struct entry *entry = cache_entry(cache, slot);

	if (entry_is_in_policy(entry))
		policy_remove(cache->policy, slot, reason);
	if (reason == POLICY_EVICTED)
		entry_volume(cache, entry)->classes[entry->io_class].evictions++;
	retire(cache, slot);
	if (!cache->failed)
		slots_retire(&cache->slots, slot, record(cache, slot));
}

bool blocks_try_discard(struct cache *cache, uint32_t slot)
{
	if (!blocks_can_change(cache))
		return false;
	blocks_drop(cache, slot, POLICY_DISCARDED);
	return true;
}

/* Returns the block's class from now on. */
static uint8_t tell_policy_of_hit(struct cache *cache, uint32_t slot,
				  const struct policy_access *access)
{
	const struct entry *entry = cache_entry(cache, slot);
	uint8_t io_class = policy_hit(cache->policy, slot, access);

	if (io_class != entry->io_class)
		entry_volume(cache, entry)->classes[access->block.io_class].reallocations++;
	return io_class;
}

void blocks_read_hit(struct cache *cache, uint32_t slot, const struct policy_access *access)
{
	const struct entry *entry = cache_entry(cache, slot);
	uint8_t old_class = entry->io_class;

	if (entry_is_in_policy(entry)) {
		uint8_t io_class = tell_policy_of_hit(cache, slot, access);

		if (io_class != old_class)
			change(cache, slot, entry->state, io_class);
	} else if (entry->state == BLOCK_LEAVING && policy_admits(cache->policy, access)) {
		change(cache, slot, BLOCK_DIRTY, access->block.io_class);
		policy_insert(cache->policy, slot, access);
	}
	/* A class is not worth waiting for: if the journal is full, its sweep will store it. */
	if (entry->io_class != old_class && journal_has_room(&cache->journal))
		record(cache, slot);
}

/* Points the map at a new slot for the key, whatever it pointed at before. */
static uint32_t link_version(struct cache *cache, struct entry entry)
{
	uint32_t previous = map_find(&cache->map, entry.key);
	uint32_t slot = slots_take(&cache->slots);

	INVARIANT(9, !cache->failed);
	INVARIANT(1, cache_entry(cache, slot)->state == BLOCK_FREE);
	if (previous != NO_SLOT)
		map_unlink(&cache->map, previous);
	*cache_entry(cache, slot) = entry;
	map_link(&cache->map, slot);
	account(cache, slot, 1);
	if (slot - cache->watch.first < WATCHED_SLOTS)
		cache->watch.unchanged[slot - cache->watch.first] = false;
	return slot;
}

uint32_t blocks_store(struct volume *volume, const struct policy_access *access, uint32_t old,
		      const struct block_version *version, uint64_t *sequence)
{
	struct cache *cache = volume->cache;
	uint64_t key = key_make(volume->number, access->block.number);
	uint64_t checksum = block_checksum(cache->journal.seed, key, version->data);
	bool held = old != NO_SLOT && entry_is_in_policy(cache_entry(cache, old));
	struct entry entry = {
		.key = key,
		.io_class = access->block.io_class,
		.state = version->state,
		.lost = version->lost,
		.checksum = checksum,
	};

	if (held && entry_is_in_policy(&entry)) {
		entry.io_class = tell_policy_of_hit(cache, old, access);
		change(cache, old, entry.state, entry.io_class);
	} else if (held) {
		policy_remove(cache->policy, old, POLICY_DISCARDED);
	} else if (old != NO_SLOT && entry.state == BLOCK_DIRTY &&
		   !policy_admits(cache->policy, access)) {
		entry.state = BLOCK_LEAVING;
	}

	uint32_t slot = link_version(cache, entry);

	if (entry_is_in_policy(&entry) && held)
		policy_move(cache->policy, old, slot);
	else if (entry_is_in_policy(&entry))
		policy_insert(cache->policy, slot, access);
	if (old != NO_SLOT) {
		ram_move(&cache->ram, old, slot, version->data);
		retire(cache, old);
	}
	*sequence = journal_append(&cache->journal, &(struct delta){ slot, true, entry, checksum });
	if (old != NO_SLOT)
		slots_retire(&cache->slots, old, *sequence);
	return slot;
}

void blocks_evict_dirty(struct cache *cache, uint32_t slot)
{
	policy_remove(cache->policy, slot, POLICY_EVICTED);
	change(cache, slot, BLOCK_LEAVING, cache_entry(cache, slot)->io_class);
}

void blocks_mark_clean(struct cache *cache, uint32_t slot)
{
	const struct entry *entry = cache_entry(cache, slot);
	bool was_dirty = entry_is_dirty(entry);

	INVARIANT(4, entry->mark == MARK_WRITTEN_EVEN || entry->mark == MARK_WRITTEN_ODD);
	entry_volume(cache, entry)->blocks.cleaned += was_dirty;
	cache->stats.cleaned_blocks += was_dirty;
	if (entry->state == BLOCK_LEAVING) {
		blocks_drop(cache, slot, POLICY_EVICTED);
		return;
	}
	change_and_record(cache, slot, BLOCK_CLEAN);
	if (was_dirty)
		policy_cleaned(cache->policy, slot);
}

void blocks_revoke(struct cache *cache, uint32_t slot)
{
	cache_entry(cache, slot)->mark = MARK_NONE;
	if (cache_entry(cache, slot)->state == BLOCK_CLEAN)
		change_and_record(cache, slot, BLOCK_TENTATIVE);
}

void blocks_accept(struct cache *cache, uint32_t slot)
{
	cache_entry(cache, slot)->lost = 0;
	change_and_record(cache, slot, BLOCK_LEAVING);
}

static void report_damage(struct cache *cache, const struct entry *entry)
{
	struct cache_stats *stats = &cache->stats;
	bool dirty = entry_is_dirty(entry);
	uint64_t count = ++*(dirty ? &stats->damaged_dirty_blocks : &stats->damaged_clean_blocks);

	if (count > DAMAGE_REPORTS)
		return;
	cache_log(cache, "the cached block at offset %" PRIu64 " of %s is damaged; %s",
		  key_block(entry->key) * CACHE_BLOCK_SIZE, volume_path(entry_volume(cache, entry)),
		  dirty ? "it was dirty, so it is lost until rewritten; run 'dssadm check'"
			: "the disk's copy is used");
}

static void lose(struct cache *cache, uint32_t slot)
{
	struct entry *entry = cache_entry(cache, slot);

	if (entry_is_in_policy(entry))
		policy_remove(cache->policy, slot, POLICY_DISCARDED);
	/* Which sectors were lost before is forgotten now, so the slot must never pass again. */
	if (entry->lost)
		entry->checksum = ~entry->checksum;
	entry->lost = ALL_SECTORS;
	ram_forget(&cache->ram, slot);
	change_and_record(cache, slot, BLOCK_DAMAGED);
}

bool blocks_note_checksum(struct cache *cache, uint32_t slot, bool intact)
{
	const struct entry *entry = cache_entry(cache, slot);

	if (intact != (entry->lost == ALL_SECTORS))
		return true;
	if (!blocks_can_change(cache))
		return false;
	if (intact) {
		/* What seemed damage was a passing read error. */
		blocks_accept(cache, slot);
		return true;
	}
	report_damage(cache, entry);
	if (entry_is_dirty(entry))
		lose(cache, slot);
	else
		blocks_drop(cache, slot, POLICY_DISCARDED);
	return true;
}
