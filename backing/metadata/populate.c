#include "backing/metadata/populate.h"

#include <sys/param.h>

#include "common/huge_pages.h"

#define WINDOW_SLOTS (UINT32_C(1) << 19)

static void *populate(void *context)
{
	const struct populate_window *window = context;

	huge_pages_populate(window->memory, window->size);
	return NULL;
}

void populate_ahead(struct populator *populator, const struct map *map, uint32_t slot)
{
	uint32_t count = howmany((uint64_t)map->slots, WINDOW_SLOTS);

	if (slot / WINDOW_SLOTS == populator->current)
		return;
	populator->current = slot / WINDOW_SLOTS;

	/* Its last call was for the window that is now being entered. */
	struct populate_window *window = &populator->windows[populator->moves++ % POPULATE_THREADS];
	uint32_t first = (populator->current + POPULATE_THREADS) % count * WINDOW_SLOTS;

	background_wait(&window->background);
	window->memory = map->entries + first;
	window->size = MIN(WINDOW_SLOTS, map->slots - first) * sizeof(*map->entries);
	background_start(&window->background, populate, window);
}

void populate_end(struct populator *populator)
{
	for (unsigned int i = 0; i < POPULATE_THREADS; i++)
		background_wait(&populator->windows[i].background);
}
