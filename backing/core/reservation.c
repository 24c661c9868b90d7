#include "backing/core/reservation.h"

#include <string.h>

#include "backing/core/core.h"
#include "common/units.h"

#define RETRY_NS NS_PER_SECOND

static int reserve(struct device *device, uint64_t from, uint64_t to)
{
	const struct io_queue_operations *operations = device->queue->operations;
	int result = operations->reserve ? operations->reserve(device, from, to - from) : 0;

	/* Any other failure will show, as what it is, when the device is used. */
	return result == -ENOSPC || result == -EDQUOT ? result : 0;
}

/* The metadata comes first: with that alone, dirty blocks can be written back. */
static int reserve_all(struct cache *cache)
{
	const struct geometry *geometry = &cache->superblock.geometry;
	const struct reservation *reservation = &cache->reservation;
	int result = 0;

	for (unsigned int i = 0; i < reservation->device_count; i++) {
		reserve(reservation->devices[i], 0, geometry->data_offset);
		reserve(reservation->devices[i], geometry->copy_offset, geometry->size);
	}
	for (unsigned int i = 0; i < reservation->device_count && !result; i++)
		result = reserve(reservation->devices[i], 0, geometry->size);
	return result;
}

static void list_devices(struct cache *cache)
{
	cache->reservation.device_count =
		mirror_devices(&cache->mirror, cache->reservation.devices);
}

void reservation_lose(struct cache *cache, int error)
{
	cache->reservation.lacking = true;
	cache_log(
		cache,
		"cannot reserve this sparse file's %s: %s; nothing more is cached until its file system has room",
		units_size(cache->superblock.geometry.size).text, strerror(-error));
}

void reservation_make(struct cache *cache)
{
	list_devices(cache);

	int result = cache->options.read_only ? 0 : reserve_all(cache);

	if (result)
		reservation_lose(cache, result);
}

static int try_again(struct io *io)
{
	return reserve_all(io->context);
}

static void tried(struct io *io, int result)
{
	struct cache *cache = io->context;

	mirror_pin(&cache->mirror, false);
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
	list_devices(cache);
	mirror_pin(&cache->mirror, true);
	io_start_call(cache->queue, &reservation->io, try_again, tried, cache);
}
