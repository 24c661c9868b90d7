#include "backing/volume/volume.h"

#include <stdlib.h>
#include <string.h>

#include "backing/block/blocks.h"
#include "backing/disk/queue.h"
#include "backing/io/file.h"

struct volume *volume_create(struct cache *cache, unsigned int number)
{
	struct volume *volume = calloc(1, sizeof(*volume));

	if (!volume)
		return NULL;
	volume->cache = cache;
	volume->number = number;
	volume->record = &cache->superblock.volumes[number];
	volume->size = volume->record->size;

	disk_flush_restore(volume);
	TAILQ_INIT(&volume->tasks);
	TAILQ_INIT(&volume->disk_owners);
	cache->volumes[number] = volume;
	if (blocks_init_volume(&volume->blocks, cache->map.slots))
		return volume;
	volume_destroy(volume);
	return NULL;
}

void class_stats_add(struct class_stats *sums, const struct class_stats *classes)
{
	uint64_t *to = (uint64_t *)sums;
	const uint64_t *from = (const uint64_t *)classes;

	for (size_t i = 0; i < CACHE_CLASSES * sizeof(*sums) / sizeof(*to); i++)
		to[i] += from[i];
}

static int set_text(struct volume *volume, enum disk_record_type type, const char *text)
{
	return text ? blob_set(&volume->record->fields[type], text, strlen(text)) : 0;
}

int volume_set_names(struct volume *volume, const struct disk_names *names)
{
	bool failed = set_text(volume, RECORD_PATH, names->path) ||
		      set_text(volume, RECORD_IDENTITY, names->identity) ||
		      set_text(volume, RECORD_LABEL, names->label);

	return failed ? -ENOMEM : 0;
}

struct volume *volume_add(struct cache *cache, const struct disk_names *names)
{
	unsigned int number = 0;

	while (number < CACHE_MAX_VOLUMES && cache->volumes[number])
		number++;

	struct volume *volume = number < CACHE_MAX_VOLUMES ? volume_create(cache, number) : NULL;

	if (!volume || !volume_set_names(volume, names))
		return volume;
	volume_destroy(volume);
	return NULL;
}

void volume_retire_stats(struct volume *volume)
{
	class_stats_add(volume->cache->stats.classes, volume->classes);
	memset(volume->classes, 0, sizeof(volume->classes));
}

void volume_destroy(struct volume *volume)
{
	volume_retire_stats(volume);
	volume->cache->volumes[volume->number] = NULL;
	volume_record_clear(volume->record);
	batch_destroy(&volume->cleaner.batch);
	blocks_destroy_volume(volume);
	verifier_free_regions(&volume->verifier);
	disk_flush_destroy(&volume->flush);
	registration_destroy(&volume->registration);
	free(volume);
}

void volume_open(struct volume *volume, bool read_only)
{
	TAILQ_INSERT_TAIL(&volume->cache->open_volumes, volume, open_link);
	volume->disk.ahead = &volume->ahead;
	volume->disk.gate = volume->cache->ssd.gate;
	disk_queue_join(volume);
	volume->size = device_usable_size(&volume->disk);
	volume->read_only = read_only;
	volume_set_state(volume, VOLUME_STARTING);
}

void volume_close(struct volume *volume)
{
	device_close(&volume->disk);
	ahead_expire(&volume->ahead, UINT64_MAX);
	TAILQ_REMOVE(&volume->cache->open_volumes, volume, open_link);
	volume_set_state(volume, VOLUME_ABSENT);
	volume->writable = (struct writable){ 0 };
	volume->size = volume->record->size;
	cleaner_close(&volume->cleaner);
	disk_flush_close(&volume->flush);
	throttle_update_parking(volume);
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
