/*
 * What happens when the SSD refuses a write. Every volume freezes. Once its dirty blocks have been
 * rescued, and it is on record that its cached blocks are stale, it goes on from its disk alone.
 */
#pragma once

#include "backing/engine.h"

void cache_fail(struct cache *cache, int error);
void failover_advance(struct volume *volume);
