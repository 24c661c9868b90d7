/* Stores the superblock while the cache runs. An error fails the SSD. */
#pragma once

#include "backing/engine.h"

/* Returns a ticket for saver_result(), which gives -EINPROGRESS until the save has ended. */
uint64_t saver_request(struct cache *cache);
int saver_result(const struct cache *cache, uint64_t ticket);
void saver_advance(struct cache *cache);
