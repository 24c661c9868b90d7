/* The life of a volume in memory. */
#pragma once

#include "backing/engine.h"

/* For the superblock's record of that number. NULL without memory. */
struct volume *volume_create(struct cache *cache, unsigned int number);
void volume_destroy(struct volume *volume);
/* Closes the disk of a volume that nothing is using. */
void volume_close(struct volume *volume);
struct volume *volume_by_field(struct cache *cache, enum disk_record_type type, const char *value);

/* Drops the blocks that the walk meets, dirty ones only if told. Returns as walk_run() does. */
int volume_drop_blocks(struct walk *walk, bool dirty_too);
void class_stats_add(struct class_stats *sums, const struct class_stats *classes);
