#include "backing/writeback/throttle.h"

#include <sys/param.h>

#include "backing/block/blocks.h"

/* Blocks that are written but not flushed may take up this much of the limit on dirty data. */
#define MAX_SLACK 1024
/* A failing disk may keep one part in this many dirty, which bridges a short fault. */
#define FAILING_SHARE 16

/* A disk that takes no writes must not fill the cache at the cost of the others. */
bool throttle_bars_volume(const struct volume *volume)
{
	return cleaner_is_failing(volume) &&
	       (volume->blocks.leaving ||
		volume->blocks.dirty >=
			volume->cache->superblock.geometry.capacity / FAILING_SHARE);
}

bool throttle_is_active(const struct cache *cache)
{
	return cache->blocks.leaving > cache_leaving_limit(cache) / 4;
}

/* Writers get two blocks for each one cleaned with no victims waiting, and none at the limit. */
void throttle_credit(struct cache *cache)
{
	double limit = cache_leaving_limit(cache);
	double earned = 2 * (1 - MIN((double)cache->blocks.leaving, limit) / limit);

	cache->throttle.credit = MIN(cache->throttle.credit + earned, limit / 4);
	cache_wake(cache);
}

enum admission throttle_may_dirty(const struct volume *volume)
{
	const struct cache *cache = volume->cache;
	const struct throttle *throttle = &cache->throttle;
	bool lagging = volume->disk.watchdog.lagging;

	if (throttle_bars_volume(volume))
		return ADMIT_BYPASS;
	if (lagging && throttle->volumes > 1 &&
	    volume->blocks.dirty >= cache->superblock.geometry.capacity / 2 / throttle->volumes)
		return ADMIT_THROTTLED;
	/* After a fault, its backlog of victims goes first. */
	if (volume->blocks.parked && volume->blocks.leaving >= cache_leaving_limit(cache))
		return ADMIT_THROTTLED;
	if (throttle->allowance)
		return ADMIT_NOW;
	return throttle->can_clean || lagging ? ADMIT_THROTTLED : ADMIT_BYPASS;
}

void throttle_update_parking(struct volume *volume)
{
	struct cache *cache = volume->cache;
	bool stuck = !cleaner_may_run(volume) || cleaner_is_failing(volume) ||
		     (volume->disk.watchdog.hung && cache->throttle.volumes > 1);

	if (stuck == volume->blocks.parked ||
	    (!stuck && cache->blocks.leaving + volume->blocks.leaving > cache_leaving_limit(cache)))
		return;
	blocks_park(volume, stuck);
	cache_wake(cache);
}

static uint64_t dirty_blocks(const struct cache *cache)
{
	uint64_t blocks = cache->blocks.leaving + cache->blocks.parked;

	for (int io_class = 0; io_class < CACHE_CLASSES; io_class++)
		blocks += cache->blocks.placed_dirty[io_class];
	return blocks;
}

/*
 * Writers gain a block as soon as one is written to its disk, and not all at once after a flush.
 * They stop short of the limit by the slack, which is for the blocks in between.
 */
static void apply_dirty_limit(struct cache *cache, uint64_t unflushed)
{
	struct throttle *throttle = &cache->throttle;
	uint64_t percent = cache->superblock.settings.max_dirty_percent;
	uint64_t limit = MAX(cache->superblock.geometry.capacity * percent / 100, 1);
	uint64_t slack = MIN(limit / 16, MAX_SLACK);
	uint64_t most = limit - slack + MIN(unflushed, slack);
	uint64_t dirty = dirty_blocks(cache);
	struct volume *volume;

	throttle->allowance = percent == 100 ? UINT64_MAX : most - MIN(dirty, most);
	throttle->too_dirty = percent < 100 && dirty >= limit - limit / 8;
	throttle->at_limit = throttle->allowance <= slack / 2;
	if (!throttle->at_limit || unflushed <= slack / 2)
		return;
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link)
		if (disk_flush_waiting(&volume->flush) && rounds_idle(&volume->flush.flushes) &&
		    disk_flush_request(&volume->flush))
			cache_wake(cache);
}

void throttle_update(struct cache *cache)
{
	struct throttle *throttle = &cache->throttle;
	bool was_spent = !throttle->allowance;
	uint64_t unflushed = 0;
	struct volume *volume;

	*throttle = (struct throttle){ .credit = throttle->credit };
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		bool lagging = volume->disk.watchdog.lagging;

		throttle->volumes++;
		throttle->victims_held_up |=
			lagging && volume->blocks.leaving && !volume->blocks.parked;
		throttle->can_clean |=
			!lagging && cleaner_may_run(volume) && !cleaner_is_failing(volume) &&
			volume->blocks.dirty >
				volume->blocks.lost + volume->cleaner.batch.refused.count;
		unflushed += disk_flush_waiting(&volume->flush);
	}
	apply_dirty_limit(cache, unflushed);
	if (was_spent && throttle->allowance)
		cache_wake(cache);
}
