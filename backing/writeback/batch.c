#include <stdlib.h>
#include <sys/param.h>

#include "backing/block/blocks.h"

#define BATCH_BLOCKS 8192
#define GROUPS_PER_SEARCH 2048
#define FIRST_REFUSALS 64
#define MAX_NEIGHBOURS 128
#define EVERY_CLASS UINT32_MAX

void batch_destroy(struct clean_batch *batch)
{

	free(batch->blocks);
	free(batch->refused.blocks);
}

size_t batch_memory(const struct clean_batch *batch)
{
	return ((batch->blocks ? BATCH_BLOCKS : 0) + batch->refused.size) * sizeof(uint64_t);
}

static bool queue(struct clean_batch *batch, struct entry *entry)
{
	if (!entry_is_cleanable(entry) || entry->mark != MARK_NONE || batch->count == BATCH_BLOCKS)
		return false;
	if (!batch->blocks && !(batch->blocks = malloc(BATCH_BLOCKS * sizeof(*batch->blocks))))
		return false;
	blocks_set_mark(entry, MARK_QUEUED);
	batch->blocks[batch->count++] = key_block(entry->key);
	return true;
}

/* They cost no seek. Other classes are left alone: temporary data may never need writing. */
static void queue_neighbours(struct volume *volume, const struct entry *entry, int direction)
{
	uint64_t block = key_block(entry->key);

	for (int i = 0; i < MAX_NEIGHBOURS; i++) {
		block += direction;
		if (block >= howmany(volume->size, CACHE_BLOCK_SIZE))
			return;

		uint32_t slot = blocks_find(volume, block);

		if (slot == NO_SLOT ||
		    cache_entry(volume->cache, slot)->io_class != entry->io_class ||
		    !queue(&volume->cleaner.batch, cache_entry(volume->cache, slot)))
			return;
	}
}

/* Returns whether the group still belongs in the set. */
static bool search_group(struct volume *volume, uint32_t group, bool victims, uint32_t classes)
{
	struct cache *cache = volume->cache;
	uint32_t end = MIN((uint64_t)(group + 1) * GROUP_SLOTS, cache->map.slots);
	bool belongs = false;

	for (uint32_t slot = group * GROUP_SLOTS; slot < end; slot++) {
		struct entry *entry = cache_entry(cache, slot);

		if (!(victims ? entry->state == BLOCK_LEAVING : entry_is_cleanable(entry)) ||
		    key_volume(entry->key) != volume->number)
			continue;
		belongs = true;
		if (classes >> entry->io_class & 1 && queue(&volume->cleaner.batch, entry)) {
			queue_neighbours(volume, entry, 1);
			queue_neighbours(volume, entry, -1);
		}
	}
	return belongs;
}

/* Goes on from where it stopped last, for at most `limit` groups. Returns how many it passed. */
static uint32_t search(struct volume *volume, bool victims, uint32_t classes, uint32_t limit)
{
	struct clean_batch *batch = &volume->cleaner.batch;
	unsigned int budget = GROUPS_PER_SEARCH;
	uint64_t *set = victims ? volume->blocks.leaving_groups : volume->blocks.dirty_groups;
	uint32_t *cursor = &batch->cursors[victims];
	uint32_t passed = 0;

	while (passed < limit && batch->count < BATCH_BLOCKS) {
		uint64_t rest = set[*cursor / 64] >> *cursor % 64;
		uint32_t step = rest ? 1 : MIN(64 - *cursor % 64, volume->blocks.groups - *cursor);

		if (rest & 1) {
			if (!budget--) {
				if (!batch->count)
					cache_wake(volume->cache);
				break;
			}
			if (!search_group(volume, *cursor, victims, classes))
				blocks_clear_group(set, *cursor);
		}
		*cursor = (*cursor + step) % volume->blocks.groups;
		passed += step;
	}
	return MIN(passed, limit);
}

/* Under a trickle of writes this comes round once a period, and not after each of them. */
static bool is_idle(const struct volume *volume)
{
	const struct cache *cache = volume->cache;
	uint64_t period = cache->superblock.settings.idle_clean_seconds * NS_PER_SECOND;
	uint64_t since = MAX(volume->load.busy_ns, volume->cleaner.batch.age.dirty_since_ns);

	return period && cache->now_ns - since >= period;
}

/* After a failed flush, only another shows whether the disk is well again. */
static bool wants_everything(const struct volume *volume)
{
	const struct cache *cache = volume->cache;

	return volume->draining || cache->failed || cache_writes_through(cache) ||
	       cache->throttle.too_dirty || volume->flush.error || is_idle(volume);
}

bool batch_has_aged(const struct volume *volume, unsigned int parts)
{
	const struct cache *cache = volume->cache;
	uint64_t most = cache->superblock.settings.max_dirty_seconds * NS_PER_SECOND;

	return most && cache->now_ns - volume->cleaner.batch.age.dirty_since_ns >= most / parts;
}

void batch_reset_age(struct volume *volume)
{
	volume->cleaner.batch.age = (struct age_lap){ .dirty_since_ns = volume->cache->now_ns };
}

/*
 * Blocks carry no time, so a lap starts each half of the greatest age, and has the other half to
 * end in. Stops once the batch has `most` blocks.
 */
static void search_aged(struct volume *volume, uint32_t most)
{
	struct clean_batch *batch = &volume->cleaner.batch;
	struct age_lap *lap = &batch->age;
	unsigned int budget = GROUPS_PER_SEARCH;

	if (lap->position == volume->blocks.groups)
		*lap = (struct age_lap){ .dirty_since_ns = lap->started_ns };
	if (!batch_has_aged(volume, 2))
		return;
	if (!lap->started_ns)
		lap->started_ns = volume->cache->now_ns;
	for (; lap->chosen < volume->blocks.groups && batch->count < most && budget;
	     lap->chosen++) {
		if (!(volume->blocks.dirty_groups[lap->chosen / 64] >> lap->chosen % 64 & 1))
			continue;
		budget--;
		search_group(volume, lap->chosen, false, EVERY_CLASS);
		if (batch->count == BATCH_BLOCKS)
			break;
	}
	if (!batch->count)
		lap->position = lap->chosen;
}

static bool write_buffer_overflows(const struct cache *cache)
{
	uint64_t blocks = 0;

	for (uint32_t rest = policy_buffered_classes(cache->policy); rest; rest &= rest - 1)
		blocks += cache->blocks.placed_dirty[__builtin_ctz(rest)];
	return blocks > policy_buffer_blocks(cache->policy);
}

/* Once the write buffer overflows, all of it is written: one lap of the table. */
static void search_write_buffer(struct volume *volume, bool due)
{
	struct clean_batch *batch = &volume->cleaner.batch;
	const struct cache *cache = volume->cache;

	if (!batch->buffer_lap && due && write_buffer_overflows(cache))
		batch->buffer_lap = volume->blocks.groups;
	if (batch->buffer_lap)
		batch->buffer_lap -= search(volume, false, policy_buffered_classes(cache->policy),
					    batch->buffer_lap);
}

static int compare_blocks(const void *left, const void *right)
{
	uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;

	return (a > b) - (a < b);
}

bool batch_is_urgent(const struct volume *volume)
{
	return volume->blocks.leaving > volume->cleaner.batch.refused.count &&
	       volume->cache->blocks.leaving > cache_leaving_limit(volume->cache) / 8;
}

void batch_choose(struct volume *volume, bool due)
{
	struct clean_batch *batch = &volume->cleaner.batch;

	batch->urgent = batch_is_urgent(volume);
	if (volume->blocks.leaving && (batch->urgent || due))
		search(volume, true, EVERY_CLASS, volume->blocks.groups);
	/* Beside victims, old blocks get half of the batch. */
	search_aged(volume, batch->urgent ? MIN(2 * batch->count, BATCH_BLOCKS) : BATCH_BLOCKS);
	if (!batch->urgent && wants_everything(volume))
		search(volume, false, EVERY_CLASS, volume->blocks.groups);
	else if (!batch->urgent)
		search_write_buffer(volume, due);
	if (batch->count)
		qsort(batch->blocks, batch->count, sizeof(*batch->blocks), compare_blocks);
}

uint32_t batch_queued_slot(const struct volume *volume, uint64_t block)
{
	uint32_t slot = blocks_find(volume, block);

	return slot != NO_SLOT && cache_entry(volume->cache, slot)->mark == MARK_QUEUED ? slot
											: NO_SLOT;
}

bool batch_refuse(struct clean_batch *batch, uint64_t block)
{
	struct refusals *refused = &batch->refused;

	if (refused->count == refused->size) {
		uint32_t size = MAX(2 * refused->size, FIRST_REFUSALS);
		uint64_t *blocks = reallocarray(refused->blocks, size, sizeof(*blocks));

		if (!blocks)
			return false;
		refused->blocks = blocks;
		refused->size = size;
	}
	refused->blocks[refused->count++] = block;
	return true;
}

void batch_prune_refused(struct volume *volume)
{
	struct refusals *refused = &volume->cleaner.batch.refused;
	uint32_t kept = 0;

	if (!refused->count)
		return;
	qsort(refused->blocks, refused->count, sizeof(*refused->blocks), compare_blocks);
	for (uint32_t i = 0; i < refused->count; i++)
		if ((!kept || refused->blocks[i] != refused->blocks[kept - 1]) &&
		    batch_queued_slot(volume, refused->blocks[i]) != NO_SLOT)
			refused->blocks[kept++] = refused->blocks[i];
	refused->count = kept;
}

void batch_choose_refused(struct clean_batch *batch)
{
	batch->blocks = batch->refused.blocks;
	batch->count = batch->refused.count;
	batch->urgent = true;
	batch->refused = (struct refusals){ 0 };
}

void batch_truncate(struct volume *volume, uint32_t first)
{
	struct clean_batch *batch = &volume->cleaner.batch;

	if (batch->count > first)
		batch->age.chosen = batch->age.position;
	for (; batch->count > first; batch->count--) {
		uint32_t slot = batch_queued_slot(volume, batch->blocks[batch->count - 1]);

		if (slot != NO_SLOT)
			blocks_set_mark(cache_entry(volume->cache, slot), MARK_NONE);
	}
}

void batch_clear(struct clean_batch *batch)
{
	free(batch->blocks);
	batch->blocks = NULL;
	batch->count = 0;
	batch->age.position = batch->age.chosen;
}
