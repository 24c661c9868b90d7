#include "backing/room.h"

#include <sys/param.h>

#include "backing/blocks.h"

/* Victims of a parked volume free nothing, and one request should not work through them all. */
#define MAX_VICTIMS 64

bool room_admits(const struct volume *volume, const struct policy_access *access)
{
	if (volume->state != VOLUME_CACHED || volume_admits_nothing(volume))
		return false;
	/* A disk that takes no writes must not fill the cache at the cost of the others. */
	if (access->block.dirty && volume->disk_error && volume->leaving)
		return false;
	return policy_admits(volume->cache->policy, access);
}

bool room_is_short(const struct cache *cache)
{
	return cache->leaving > cache_leaving_limit(cache) / 4;
}

/* Writers get two blocks for each one cleaned with no victims waiting, and none at the limit. */
void room_credit(struct cache *cache)
{
	double limit = cache_leaving_limit(cache);
	double earned = 2 * (1 - MIN((double)cache->leaving, limit) / limit);

	cache->write_credit = MIN(cache->write_credit + earned, limit / 4);
	cache->again = true;
}

static enum room wait_or_bypass(const struct policy_access *access)
{
	return access->block.dirty ? ROOM_THROTTLED : ROOM_NONE;
}

static enum room evict(struct cache *cache, uint32_t victim, const struct policy_access *access)
{
	const struct entry *entry = cache_entry(cache, victim);

	if (!entry_is_dirty(entry)) {
		if (!blocks_can_change(cache))
			return ROOM_LATER;
		blocks_drop(cache, victim, POLICY_EVICTED);
		return ROOM_READY;
	}
	if (!entry_volume(cache, entry)->parked) {
		if (cache->leaving >= cache_leaving_limit(cache))
			return wait_or_bypass(access);
		if (access->block.dirty && room_is_short(cache)) {
			if (cache->write_credit < 1)
				return ROOM_THROTTLED;
			cache->write_credit--;
		}
	}
	blocks_evict_dirty(cache, victim);
	return ROOM_READY;
}

enum room room_make(struct volume *volume, const struct policy_access *access)
{
	struct cache *cache = volume->cache;
	uint64_t capacity = cache->superblock.geometry.capacity;

	if (!room_admits(volume, access))
		return ROOM_NONE;

	bool capped = policy_at_cap(cache->policy, access);

	for (int tries = 0; capped || cache->placed + cache->parked >= capacity; tries++) {
		uint32_t victim = policy_victim(cache->policy, access);

		if (victim == POLICY_NO_SLOT || tries == MAX_VICTIMS)
			return ROOM_NONE;

		enum room room = evict(cache, victim, access);

		if (room != ROOM_READY)
			return room;
		capped = false;
	}
	if (cache->placed + cache->parked + cache->leaving >= capacity + cache_leaving_limit(cache))
		return wait_or_bypass(access);
	return ROOM_READY;
}

void room_update_parking(struct volume *volume)
{
	struct cache *cache = volume->cache;
	bool stuck = !cleaner_may_run(volume) || volume->disk_error;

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
