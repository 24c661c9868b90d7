/*
 * A cache that is a file holds its space, so that a file system that fills cannot fail it. Where a
 * file has holes and there is no room to fill them, the cache serves and cleans what it has, takes
 * in nothing, and tries again from time to time.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/metadata/format.h"

struct cache;

struct reservation {
	bool lacking;
	bool trying;
	uint64_t retry_ns;
	struct io io;
	struct device *devices[MIRROR_MEMBERS];
	unsigned int device_count;
};

/* Blocks. Needs the geometry, and comes before the first write. */
void reservation_make(struct cache *cache);
/* A file has a hole that could not be filled. */
void reservation_lose(struct cache *cache, int error);
void reservation_tick(struct cache *cache);
