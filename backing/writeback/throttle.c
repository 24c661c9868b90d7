#include "backing/writeback/throttle.h"

#include <sys/param.h>

#include "backing/block/blocks.h"

/* Victims of a parked volume free nothing, and one request should not work through them all. */
#define MAX_VICTIMS 64
/* Blocks that are written but not flushed may take up this much of the limit on dirty data. */
#define MAX_SLACK 1024
/* A failing disk may keep one part in this many dirty, which bridges a short fault. */
#define FAILING_SHARE 16

/* A disk that takes no writes must not fill the cache at the cost of the others. */
static bool has_failed_for_long(const struct volume *volume)
{
	return cleaner_is_failing(volume) &&
	       (volume->leaving ||
		volume->dirty >= volume->cache->superblock.geometry.capacity / FAILING_SHARE);
}

bool admission_is_possible(const struct volume *volume, const struct policy_access *access)
{
	if (volume->state != VOLUME_CACHED || volume_admits_nothing(volume))
		return false;
	if (access->block.dirty && has_failed_for_long(volume))
		return false;
	return policy_admits(volume->cache->policy, access);
}

bool throttle_is_active(const struct cache *cache)
{
	return cache->leaving > cache_leaving_limit(cache) / 4;
}

/* Writers get two blocks for each one cleaned with no victims waiting, and none at the limit. */
void throttle_credit(struct cache *cache)
{
	double limit = cache_leaving_limit(cache);
	double earned = 2 * (1 - MIN((double)cache->leaving, limit) / limit);

	cache->throttle.credit = MIN(cache->throttle.credit + earned, limit / 4);
	cache->again = true;
}

enum admission throttle_may_dirty(const struct volume *volume)
{
	const struct cache *cache = volume->cache;
	const struct throttle *throttle = &cache->throttle;
	bool lagging = volume->disk.watchdog.lagging;

	if (has_failed_for_long(volume))
		return ADMIT_BYPASS;
	if (lagging && throttle->volumes > 1 &&
	    volume->dirty >= cache->superblock.geometry.capacity / 2 / throttle->volumes)
		return ADMIT_THROTTLED;
	/* After a fault, its backlog of victims goes first. */
	if (volume->parked && volume->leaving >= cache_leaving_limit(cache))
		return ADMIT_THROTTLED;
	if (throttle->allowance)
		return ADMIT_NOW;
	return throttle->can_clean || lagging ? ADMIT_THROTTLED : ADMIT_BYPASS;
}

static enum admission wait_or_bypass(const struct volume *volume,
				     const struct policy_access *access)
{
	bool for_another =
		volume->cache->throttle.victims_held_up && !volume->disk.watchdog.lagging;

	return access->block.dirty && !for_another ? ADMIT_THROTTLED : ADMIT_BYPASS;
}

static enum admission evict(struct volume *volume, uint32_t victim,
			    const struct policy_access *access)
{
	struct cache *cache = volume->cache;
	const struct entry *entry = cache_entry(cache, victim);

	if (!entry_is_dirty(entry)) {
		if (!blocks_can_change(cache))
			return ADMIT_LATER;
		blocks_drop(cache, victim, POLICY_EVICTED);
		return ADMIT_NOW;
	}
	if (!entry_volume(cache, entry)->parked) {
		if (cache->leaving >= cache_leaving_limit(cache))
			return wait_or_bypass(volume, access);
		if (access->block.dirty && throttle_is_active(cache)) {
			if (cache->throttle.credit < 1)
				return wait_or_bypass(volume, access);
			cache->throttle.credit--;
		}
	}
	blocks_evict_dirty(cache, victim);
	return ADMIT_NOW;
}

enum admission admission_request(struct volume *volume, const struct policy_access *access)
{
	struct cache *cache = volume->cache;
	uint64_t capacity = cache->superblock.geometry.capacity;

	if (!admission_is_possible(volume, access))
		return ADMIT_BYPASS;

	enum admission admission = access->block.dirty ? throttle_may_dirty(volume) : ADMIT_NOW;

	if (admission != ADMIT_NOW)
		return admission;

	bool capped = policy_at_cap(cache->policy, access);

	for (int tries = 0; capped || cache->placed + cache->parked >= capacity; tries++) {
		uint32_t victim = policy_victim(cache->policy, access);

		if (victim == POLICY_NO_SLOT || tries == MAX_VICTIMS)
			return ADMIT_BYPASS;
		admission = evict(volume, victim, access);
		if (admission != ADMIT_NOW)
			return admission;
		capped = false;
	}
	if (cache->placed + cache->parked + cache->leaving >= capacity + cache_leaving_limit(cache))
		return wait_or_bypass(volume, access);
	return ADMIT_NOW;
}

void throttle_update_parking(struct volume *volume)
{
	struct cache *cache = volume->cache;
	bool stuck = !cleaner_may_run(volume) || cleaner_is_failing(volume) ||
		     (volume->disk.watchdog.hung && cache->throttle.volumes > 1);

	if (stuck && !volume->parked) {
		cache->leaving -= volume->leaving;
		cache->parked += volume->leaving;
	} else if (!stuck && volume->parked &&
		   cache->leaving + volume->leaving <= cache_leaving_limit(cache)) {
		cache->leaving += volume->leaving;
		cache->parked -= volume->leaving;
	} else {
		return;
	}
	volume->parked = stuck;
	cache->again = true;
}

static uint64_t dirty_blocks(const struct cache *cache)
{
	uint64_t blocks = cache->leaving + cache->parked;

	for (int io_class = 0; io_class < CACHE_CLASSES; io_class++)
		blocks += cache->placed_dirty[io_class];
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
		if (disk_flush_waiting(&volume->flush) && rounds_idle(&volume->flush.flushes))
			cache->again |= disk_flush_request(&volume->flush) != 0;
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
		throttle->victims_held_up |= lagging && volume->leaving && !volume->parked;
		throttle->can_clean |=
			!lagging && cleaner_may_run(volume) && !cleaner_is_failing(volume) &&
			volume->dirty > volume->lost + volume->cleaner.batch.refused.count;
		unflushed += disk_flush_waiting(&volume->flush);
	}
	apply_dirty_limit(cache, unflushed);
	cache->again |= was_spent && throttle->allowance;
}
