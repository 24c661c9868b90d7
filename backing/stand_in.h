/*
 * What stands in for a cache whose SSD cannot be opened: a cache that has failed from the start and
 * holds nothing. Its volumes are served from their disks alone, and only those that the host knows
 * to be whole. Everything in cache.h but cache_attach() works on it as on any failed cache.
 */
#pragma once

#include "backing/cache.h"

/* Blocks. `path` is the SSD's, and is not touched. */
int stand_in_open(const char *path, const struct cache_open_options *options, struct cache **opened,
		  struct error *error);
/* As cache_attach(). Once the volume is ready, the SSD's copies of it will not be trusted again. */
int stand_in_attach(struct cache *cache, const char *path,
		    const struct cache_attach_options *options, struct volume **opened,
		    struct error *error);
