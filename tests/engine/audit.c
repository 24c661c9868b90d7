#include "tests/engine/audit.h"

#include <string.h>

#include "backing/core/core.h"

/* Adds the volume's blocks to `sum`. */
static bool volume_counts_hold(const struct volume *volume, struct cache_blocks *sum)
{
	const struct cache *cache = volume->cache;
	const struct volume_blocks *kept = &volume->blocks;
	struct volume_blocks found = { 0 };

	for (uint32_t slot = 0; slot < cache->map.touched; slot++) {
		const struct entry *entry = cache_entry(cache, slot);

		if (!entry_is_live(entry) || key_volume(entry->key) != volume->number)
			continue;
		found.cached++;
		found.dirty += entry_is_dirty(entry);
		found.leaving += entry->state == BLOCK_LEAVING;
		found.lost += entry->state == BLOCK_DAMAGED;
		found.unverified += slot_is_unverified(&cache->unverified, slot);
		sum->placed += entry_is_in_policy(entry);
		sum->placed_dirty[entry->io_class] += entry->state == BLOCK_DIRTY;
	}
	sum->parked += found.lost + (kept->parked ? found.leaving : 0);
	sum->leaving += kept->parked ? 0 : found.leaving;
	return found.cached == kept->cached && found.dirty == kept->dirty &&
	       found.leaving == kept->leaving && found.lost == kept->lost &&
	       found.unverified == kept->unverified;
}

bool audit_counts_hold(const struct cache *cache)
{
	struct cache_blocks sum = { 0 };

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (cache->volumes[number] && !volume_counts_hold(cache->volumes[number], &sum))
			return false;
	return !memcmp(&sum, &cache->blocks, sizeof(sum));
}
