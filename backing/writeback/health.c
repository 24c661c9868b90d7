/* Whether a volume's disk takes the cleaner's writes. */
#include <string.h>
#include <sys/param.h>

#include "backing/core/core.h"

bool cleaner_may_run(const struct volume *volume)
{
	return (volume->state == VOLUME_CACHED || volume->state == VOLUME_FROZEN) &&
	       !volume->read_only && !volume->writable.deleted && !cache_is_fenced(volume->cache);
}

bool cleaner_is_failing(const struct volume *volume)
{
	return volume->cleaner.disk_error && (volume->cleaner.failing || volume->flush.error);
}

bool cleaner_is_stuck(struct volume *volume)
{
	const struct cleaner *cleaner = &volume->cleaner;
	const struct refusals *refused = &cleaner->batch.refused;
	uint64_t enough = MIN(volume->blocks.dirty - volume->blocks.lost, MAX_REFUSED);

	if (!cleaner_is_idle(cleaner) || !cleaner->retry_ns || refused->count < enough ||
	    !disk_flush_is_idle(&volume->flush))
		return false;
	batch_prune_refused(volume);
	return refused->count >= enough;
}

static void set_disk_error(struct volume *volume, int error)
{
	if (error && !volume->cleaner.disk_error)
		cache_log(
			volume->cache,
			"cannot write to %s: %s; the dirty blocks that it does not take stay in the cache",
			volume_path(volume), strerror(-error));
	else if (!error && volume->cleaner.disk_error)
		cache_log(volume->cache, "%s takes writes again", volume_path(volume));
	volume->cleaner.disk_error = error;
}

void cleaner_stall(struct volume *volume)
{
	set_disk_error(volume, volume->flush.error);
	volume->cleaner.stalls = volume->flush.failures;
	volume->cleaner.retry_ns = volume->cache->now_ns + CLEANER_RETRY_NS;
	cache_wake(volume->cache);
}

void cleaner_update_error(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;

	batch_prune_refused(volume);
	cleaner->failing = cleaner->batch.refused.count > cache_leaving_limit(volume->cache) / 8;
	if (cleaner->batch.refused.count)
		set_disk_error(volume, cleaner->write_error);
	else if (volume->cleaner.disk_error)
		set_disk_error(volume, volume->blocks.dirty > volume->blocks.lost
					       ? volume->flush.error
					       : 0);
}
