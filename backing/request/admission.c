/*
 * Decides whether a new block enters the cache, and evicts others for it. A dirty victim leaves the
 * policy at once and its slot when it is clean.
 */
#include "backing/request/steps.h"

/* Victims of a parked volume free nothing, and one request should not work through them all. */
#define MAX_VICTIMS 64

bool admission_is_possible(const struct volume *volume, const struct policy_access *access)
{
	if (volume->state != VOLUME_CACHED || volume_admits_nothing(volume))
		return false;
	if (access->block.dirty && throttle_bars_volume(volume))
		return false;
	return policy_admits(volume->cache->policy, access);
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
	if (!entry_volume(cache, entry)->blocks.parked) {
		if (cache->blocks.leaving >= cache_leaving_limit(cache))
			return wait_or_bypass(volume, access);
		if (access->block.dirty && throttle_is_active(cache) &&
		    !throttle_take_credit(&cache->throttle))
			return wait_or_bypass(volume, access);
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

	for (int tries = 0; capped || cache->blocks.placed + cache->blocks.parked >= capacity;
	     tries++) {
		uint32_t victim = policy_victim(cache->policy, access);

		if (victim == POLICY_NO_SLOT || tries == MAX_VICTIMS)
			return ADMIT_BYPASS;
		admission = evict(volume, victim, access);
		if (admission != ADMIT_NOW)
			return admission;
		capped = false;
	}
	if (cache->blocks.placed + cache->blocks.parked + cache->blocks.leaving >=
	    capacity + cache_leaving_limit(cache))
		return wait_or_bypass(volume, access);
	return ADMIT_NOW;
}
