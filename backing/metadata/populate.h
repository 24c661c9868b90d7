/*
 * Getting the map's memory from the kernel can take longer than filling it, above all in a virtual
 * machine. So while a map is loaded, other threads do that a little ahead.
 */
#pragma once

#include "backing/io/background.h"
#include "backing/metadata/map.h"

#define POPULATE_THREADS 3

/* All zeros to begin with. */
struct populator {
	struct populate_window {
		struct background background;
		void *memory;
		size_t size;
	} windows[POPULATE_THREADS];
	uint32_t current, moves;
};

/* The slots from this one on are being filled, in order and round the end of the table. */
void populate_ahead(struct populator *populator, const struct map *map, uint32_t slot);
void populate_end(struct populator *populator);
