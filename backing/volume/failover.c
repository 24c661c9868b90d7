#include "backing/volume/failover.h"

#include <inttypes.h>
#include <string.h>

#include "backing/metadata/marker.h"
#include "backing/core/superblock_writer.h"
#include "backing/volume/volume.h"

#define MARKER_RETRY_NS (5 * NS_PER_SECOND)

void cache_fail(struct cache *cache, int error)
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
		volume->failover = (struct failover){ .frozen_ns = cache->now_ns };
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
	struct io_queue *queue = volume->cache->queue;

	volume->failover.marking = true;
	volume->failover.marker_io = (struct io){
		.operation = IO_CALL,
		.call = write_marker,
		.done = marker_written,
		.context = volume,
	};
	queue->operations->start(queue, &volume->failover.marker_io);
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

	if (volume->state == VOLUME_UNCACHED && volume->cached)
		volume_drop_blocks(&failover->walk, true);
	if (volume->state == VOLUME_FROZEN && !failover->rescuing && !failover->marking)
		start_marker(volume);
	if (volume->state != VOLUME_FROZEN || volume->dirty || failover->marking)
		return;
	if (failover->marked ||
	    (failover->save_ticket && !superblock_writer_result(cache, failover->save_ticket))) {
		volume->state = VOLUME_UNCACHED;
		walk_begin_whole(&failover->walk, volume);
		cache_log(cache, "%s goes on without the cache", volume_path(volume));
		cache->again = true;
	} else if (cache->now_ns >= failover->retry_ns) {
		mark_stale(volume);
	}
}
