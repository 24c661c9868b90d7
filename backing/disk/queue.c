#include "backing/disk/queue.h"

#include "backing/core/core.h"
#include "backing/io/scheduler.h"

/* The paper's priorities from here on are for data that is read once, in bulk. */
#define PRIORITY_BULK (IO_RANK_BULK - IO_RANK_FIRST)

static const struct device *find_neighbour(const struct volume *volume)
{
	const struct volume *other;

	TAILQ_FOREACH(other, &volume->cache->open_volumes, open_link)
		if (other != volume && volume->disk.physical &&
		    other->disk.physical == volume->disk.physical)
			return &other->disk;
	return NULL;
}

void disk_queue_join(struct volume *volume)
{
	scheduler_join(&volume->disk, find_neighbour(volume));
	disk_queue_tick(volume);
}

void disk_queue_tick(struct volume *volume)
{
	scheduler_tick(&volume->disk, volume->cache->superblock.settings.disk_depth);
}

void volume_set_share(struct volume *volume, const struct disk_share *share)
{
	scheduler_set_share(&volume->disk, share);
}

static uint8_t rank_of(const struct volume *volume, const struct cache_request *request)
{
	const struct policy_settings *settings = &volume->cache->superblock.settings.policy;

	if (settings->kind != POLICY_ADAPTIVE)
		return IO_RANK_FIRST + PRIORITY_MIDDLE;
	if (!request)
		return volume->cleaner.awaited ? IO_RANK_FIRST + PRIORITY_MIDDLE
					       : IO_RANK_BACKGROUND;
	if (request->operation == CACHE_PREFETCH)
		return IO_RANK_BULK;

	uint8_t priority = settings->priorities[request->io_class];

	/* Somebody waits for a write with FUA, whatever its class. */
	if (priority == PRIORITY_UNSET || (priority >= PRIORITY_BULK && request->durable))
		priority = PRIORITY_MIDDLE;
	return priority >= PRIORITY_BULK ? IO_RANK_BULK : IO_RANK_FIRST + priority;
}

/* A limit on cleaning would let one LUN's victims throttle the writers of the others. */
struct io_turn disk_queue_turn(const struct volume *volume, const struct cache_request *request)
{
	return (struct io_turn){ .rank = rank_of(volume, request), .limited = request != NULL };
}
