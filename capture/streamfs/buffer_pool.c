/* Block buffers come from huge pages, which direct I/O pins far more cheaply than small ones. */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/writer.h"
#include "common/huge_pages.h"

static size_t slab_size(const struct buffer_pool *pool)
{
	return pool->buffer_size > HUGE_PAGE_BYTES ? pool->buffer_size : HUGE_PAGE_BYTES;
}

static void grow(struct buffer_pool *pool)
{
	void **slabs = reallocarray(pool->slabs, pool->slab_count + 1, sizeof(*slabs));

	if (!slabs)
		return;
	pool->slabs = slabs;

	/* Zeroed, so that a block's unused end never carries the heap's remains. */
	uint8_t *slab = huge_pages_alloc(slab_size(pool));

	if (!slab)
		return;
	slabs[pool->slab_count++] = slab;
	for (size_t at = slab_size(pool); at > 0; at -= pool->buffer_size)
		buffer_pool_give(pool, slab + at - pool->buffer_size);
}

uint8_t *buffer_pool_take(struct buffer_pool *pool)
{
	if (!pool->free)
		grow(pool);

	uint8_t *buffer = pool->free;

	if (buffer)
		memcpy(&pool->free, buffer, sizeof(pool->free));
	return buffer;
}

void buffer_pool_give(struct buffer_pool *pool, uint8_t *buffer)
{
	memcpy(buffer, &pool->free, sizeof(pool->free));
	pool->free = buffer;
}

void buffer_pool_destroy(struct buffer_pool *pool)
{
	for (size_t i = 0; i < pool->slab_count; i++)
		huge_pages_free(pool->slabs[i], slab_size(pool));
	free(pool->slabs);
}
