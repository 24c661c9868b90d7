#include "backing/volume/volume.h"

#include <stdlib.h>
#include <string.h>

#include "backing/block/blocks.h"
#include "backing/io/file.h"
#include "backing/writeback/throttle.h"

struct volume *volume_create(struct cache *cache, unsigned int number)
{
	struct volume *volume = calloc(1, sizeof(*volume));

	if (!volume)
		return NULL;
	if (batch_init(&volume->cleaner.batch, cache->map.slots)) {
		batch_destroy(&volume->cleaner.batch);
		free(volume);
		return NULL;
	}
	volume->cache = cache;
	volume->number = number;
	volume->record = &cache->superblock.volumes[number];
	volume->size = volume->record->size;
	volume->parked = true;
	volume->flush.unreported = volume->record->writes_lost;
	TAILQ_INIT(&volume->tasks);
	TAILQ_INIT(&volume->disk_owners);
	cache->volumes[number] = volume;
	return volume;
}

void class_stats_add(struct class_stats *sums, const struct class_stats *classes)
{
	for (int number = 0; number < CACHE_CLASSES; number++) {
		struct class_stats *sum = &sums[number];
		const struct class_stats *one = &classes[number];

		sum->read_requests += one->read_requests;
		sum->write_requests += one->write_requests;
		sum->read_hits += one->read_hits;
		sum->write_hits += one->write_hits;
		sum->read_misses += one->read_misses;
		sum->write_misses += one->write_misses;
		sum->read_allocations += one->read_allocations;
		sum->write_allocations += one->write_allocations;
		sum->bypasses += one->bypasses;
		sum->reallocations += one->reallocations;
		sum->evictions += one->evictions;
		sum->cached_blocks += one->cached_blocks;
		sum->dirty_blocks += one->dirty_blocks;
	}
}

void volume_destroy(struct volume *volume)
{
	class_stats_add(volume->cache->stats.classes, volume->classes);
	volume->cache->volumes[volume->number] = NULL;
	volume_record_clear(volume->record);
	batch_destroy(&volume->cleaner.batch);
	verifier_destroy(volume);
	disk_flush_destroy(&volume->flush);
	registration_destroy(&volume->registration);
	free(volume);
}

void volume_close(struct volume *volume)
{
	device_close(&volume->disk);
	ahead_expire(&volume->ahead, UINT64_MAX);
	TAILQ_REMOVE(&volume->cache->open_volumes, volume, open_link);
	volume->state = VOLUME_ABSENT;
	volume->writable = (struct writable){ 0 };
	volume->size = volume->record->size;
	volume->disk_error = 0;
	disk_flush_close(&volume->flush);
	throttle_update_parking(volume);
}

struct volume *volume_by_field(struct cache *cache, enum disk_record_type type, const char *value)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache->volumes[number];

		if (volume && !strcmp(blob_text(&volume->record->fields[type]), value))
			return volume;
	}
	return NULL;
}

struct volume *cache_find_volume(struct cache *cache, const char *path)
{
	char identity[DEVICE_IDENTITY_SIZE];
	struct volume *volume = NULL;

	if (!cache->queue->operations->identify(cache->queue, path, identity, NULL))
		volume = volume_by_field(cache, RECORD_IDENTITY, identity);
	if (volume)
		return volume;

	char *absolute = file_absolute_path(path);

	volume = absolute ? volume_by_field(cache, RECORD_PATH, absolute) : NULL;
	free(absolute);
	return volume;
}

struct volume *cache_volume(struct cache *cache, unsigned int number)
{
	return number < CACHE_MAX_VOLUMES ? cache->volumes[number] : NULL;
}

uint64_t volume_size(const struct volume *volume)
{
	return volume->size;
}

unsigned int volume_number(const struct volume *volume)
{
	return volume->number;
}

enum volume_state volume_get_state(const struct volume *volume)
{
	return volume->state;
}

static bool drop_live(void *cache, uint32_t slot)
{
	return !entry_is_live(cache_entry(cache, slot)) || blocks_try_discard(cache, slot);
}

static bool drop_clean(void *cache, uint32_t slot)
{
	return entry_is_dirty(cache_entry(cache, slot)) || drop_live(cache, slot);
}

int volume_drop_blocks(struct walk *walk, bool dirty_too)
{
	return walk_run(walk, dirty_too ? drop_live : drop_clean, walk->volume->cache);
}
