#include "backing/failure.h"

#include <inttypes.h>
#include <string.h>

#include "backing/metadata/marker.h"
#include "backing/saver.h"
#include "backing/volume.h"

#define MARKER_RETRY_NS (5 * NS_PER_SECOND)

void failure_declare(struct cache *cache, int error)
{
	struct volume *volume;

	if (cache->failed)
		return;
	cache->failed = true;
	cache->again = true;
	cache->journal.error = error;
	cache_log(cache, "the SSD has failed: %s; see 'dssadm stats' for each LUN's state",
		  strerror(-error));
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		if (volume->state != VOLUME_CACHED)
			continue;
		volume->state = VOLUME_FROZEN;
		volume->thaw = (struct thaw){ .frozen_ns = cache->now_ns };
		if (volume->dirty)
			cache_log(cache,
				  "%s takes no writes until its %" PRIu64
				  " dirty blocks are rescued",
				  volume_path(volume), volume->dirty);
	}
}

static int write_marker(struct io *io)
{
	const struct volume *volume = io->context;
	const struct superblock *superblock = &volume->cache->superblock;

	return marker_write(superblock->uuid, volume->number, superblock->epoch);
}

static void marker_written(struct io *io, int result)
{
	struct volume *volume = io->context;

	volume->thaw.marking = false;
	volume->thaw.marked = !result;
	if (result)
		cache_log(volume->cache, "cannot write the stale marker for %s: %s",
			  volume_path(volume), strerror(-result));
}

/* In both places, since either is enough and the SSD may well refuse. */
static void mark_stale(struct volume *volume)
{
	struct cache *cache = volume->cache;
	struct thaw *thaw = &volume->thaw;

	volume->record->stale = true;
	thaw->save_ticket = saver_request(cache);
	thaw->retry_ns = cache->now_ns + MARKER_RETRY_NS;
	thaw->marking = true;
	thaw->marker_io = (struct io){
		.operation = IO_CALL,
		.call = write_marker,
		.done = marker_written,
		.context = volume,
	};
	cache->queue->operations->start(cache->queue, &thaw->marker_io);
}

void failure_advance(struct volume *volume)
{
	struct cache *cache = volume->cache;
	struct thaw *thaw = &volume->thaw;

	if (volume->state == VOLUME_UNCACHED && volume->cached)
		volume_drop_blocks(&thaw->walk, true);
	if (volume->state != VOLUME_FROZEN || volume->dirty || thaw->marking)
		return;
	if (thaw->marked || (thaw->save_ticket && !saver_result(cache, thaw->save_ticket))) {
		volume->state = VOLUME_UNCACHED;
		walk_begin_whole(&thaw->walk, volume);
		cache_log(cache, "%s goes on without the cache", volume_path(volume));
		cache->again = true;
	} else if (cache->now_ns >= thaw->retry_ns) {
		thaw->unmarkable = thaw->save_ticket != 0;
		mark_stale(volume);
	}
}
