/* The life of a volume in memory. */
#pragma once

#include "backing/identity/recognise.h"

/* For the superblock's record of that number. NULL without memory. */
struct volume *volume_create(struct cache *cache, unsigned int number);
/* A new one under the first free number. NULL if there is none, or no memory. */
struct volume *volume_add(struct cache *cache, const struct disk_names *names);
int volume_set_names(struct volume *volume, const struct disk_names *names);
/* Hands its counters to the cache, and starts them anew. */
void volume_retire_stats(struct volume *volume);
void volume_destroy(struct volume *volume);
/* Its `disk` has been opened. Requests wait until the attach job has checked it. */
void volume_open(struct volume *volume, bool read_only);
/* Closes the disk of a volume that nothing is using. */
void volume_close(struct volume *volume);

/* Drops the blocks that the walk meets, dirty ones only if told. Returns as walk_run() does. */
int volume_drop_blocks(struct walk *walk, bool dirty_too);
void class_stats_add(struct class_stats *sums, const struct class_stats *classes);

static inline void volume_take_recorded_size(struct volume *volume)
{
	volume->size = volume->record->size;
}
