/* Recounts an open cache's map, to check the engine's invariant 6. */
#pragma once

#include "backing/cache.h"

bool audit_counts_hold(const struct cache *cache);
