#include "backing/volume/failover.h"

#include <string.h>

#include "backing/metadata/marker.h"
#include "backing/volume/volume.h"

#define MARKER_RETRY_NS (5 * NS_PER_SECOND)

static int write_marker(struct io *io)
{
	const struct volume *volume = io->context;
	const struct superblock *superblock = &volume->cache->superblock;
	struct marker marker = { superblock->uuid, volume->number,
				 volume->failover.rescuing ? MARKER_STALE : MARKER_RESCUE };

	return marker_write(&marker, superblock->epoch);
}

static void marker_written(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct failover *failover = &volume->failover;

	failover->marking = false;
	failover->marked = failover->rescuing && !result;
	if (result && failover->rescuing)
		cache_log(volume->cache, "cannot write the stale marker for %s: %s",
			  volume_path(volume), strerror(-result));
	/* With or without its marker: saving the dirty blocks comes first. */
	failover->rescuing = true;
}

static void start_marker(struct volume *volume)
{
	volume->failover.marking = true;

	io_start_call(volume->cache->queue, &volume->failover.marker_io, write_marker,
		      marker_written, volume);
}

/* In both places, since either is enough and the SSD may well refuse. */
static void mark_stale(struct volume *volume)
{
	struct failover *failover = &volume->failover;

	volume->record->stale = true;
	failover->unmarkable = failover->save_ticket != 0;
	failover->save_ticket = superblock_writer_request(volume->cache);
	failover->retry_ns = volume->cache->now_ns + MARKER_RETRY_NS;
	start_marker(volume);
}

void failover_advance(struct volume *volume)
{
	struct cache *cache = volume->cache;
	struct failover *failover = &volume->failover;

	if (volume->state == VOLUME_UNCACHED && volume->blocks.cached)
		volume_drop_blocks(&failover->walk, true);
	if (volume->state == VOLUME_FROZEN && !failover->rescuing && !failover->marking)
		start_marker(volume);
	if (volume->state != VOLUME_FROZEN || volume->blocks.dirty || failover->marking)
		return;
	if (failover->marked ||
	    (failover->save_ticket && !superblock_writer_result(cache, failover->save_ticket))) {
		volume_set_state(volume, VOLUME_UNCACHED);
		walk_begin_whole(&failover->walk, volume);
		cache_log(cache, "%s goes on without the cache", volume_path(volume));
		cache_wake(cache);
	} else if (cache->now_ns >= failover->retry_ns) {
		mark_stale(volume);
	}
}
