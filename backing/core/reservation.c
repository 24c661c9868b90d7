#include "backing/core/reservation.h"

#include <string.h>

#include "backing/core/core.h"
#include "common/units.h"

#define RETRY_NS NS_PER_SECOND

static int reserve(struct cache *cache, uint64_t from, uint64_t to)
{
	const struct io_queue_operations *operations = cache->queue->operations;
	int result = operations->reserve ? operations->reserve(&cache->ssd, from, to - from) : 0;

	/* Any other failure will show, as what it is, when the device is used. */
	return result == -ENOSPC || result == -EDQUOT ? result : 0;
}

/* The metadata comes first: with that alone, dirty blocks can be written back. */
static int reserve_all(struct cache *cache)
{
	const struct geometry *geometry = &cache->superblock.geometry;

	reserve(cache, 0, geometry->data_offset);
	reserve(cache, geometry->mirror_offset, geometry->size);
	return reserve(cache, 0, geometry->size);
}

void reservation_make(struct cache *cache)
{
	int result = cache->options.read_only ? 0 : reserve_all(cache);

	cache->reservation.lacking = result != 0;
	if (result)
		cache_log(
			cache,
			"cannot reserve this sparse file's %s: %s; nothing more is cached until its file system has room",
			units_size(cache->superblock.geometry.size).text, strerror(-result));
}

static int try_again(struct io *io)
{
	return reserve_all(io->context);
}

static void tried(struct io *io, int result)
{
	struct cache *cache = io->context;

	cache->reservation.trying = false;
	cache->reservation.retry_ns = cache->now_ns + RETRY_NS;
	cache->reservation.lacking = result != 0;
	if (!result)
		cache_log(cache, "the file has its space now; caching goes on");
}

void reservation_tick(struct cache *cache)
{
	struct reservation *reservation = &cache->reservation;

	if (!reservation->lacking || reservation->trying || cache->closing ||
	    cache->now_ns < reservation->retry_ns)
		return;
	reservation->trying = true;

	io_start_call(cache->queue, &reservation->io, try_again, tried, cache);
}
