/* Decides which of a cache's volumes a disk is. When in doubt it refuses. */
#pragma once

#include "backing/engine.h"

struct disk_names {
	char *path; /* absolute */
	char identity[DEVICE_IDENTITY_SIZE];
	char *label; /* may be NULL */
};

/* `volume` is NULL for a disk that is new to the cache. Changes nothing. */
int recognise_disk(struct cache *cache, const struct disk_names *names, uint64_t size, bool adopt,
		   struct volume **volume, struct error *error);
