/* The engine's turn in its owner's event loop. */
#include <sys/param.h>

#include "backing/disk/queue.h"
#include "backing/job/job.h"
#include "backing/request/steps.h"

/* After this many the owner gets a turn, even if there is more to do. */
#define MAX_ROUNDS 4
#define STREAM_IDLE_NS (2 * NS_PER_SECOND)

int cache_descriptor(const struct cache *cache)
{
	return cache->queue->descriptor;
}

struct io_queue *cache_queue(const struct cache *cache)
{
	return cache->queue;
}

/* Says so when a device hangs, and when it answers again. */
static void watch(struct cache *cache, struct device *device, const char *name)
{
	watchdog_check(&device->watchdog, cache->queue->operations->now(cache->queue));
	if (device->watchdog.hung == device->stats.hung)
		return;
	device->stats.hung = device->watchdog.hung;
	cache_log(cache, "%s %s", name,
		  device->stats.hung ? "is hung: it does not answer, and what needs it waits"
				     : "answers again");
}

static void tick(struct cache *cache)
{
	struct volume *volume;

	cache->ticked_ns = cache->now_ns;
	mirror_tick(&cache->mirror, cache->queue->operations->now(cache->queue));
	lease_tick(cache);
	watch(cache, &cache->ssd, "the SSD");
	journal_tick(&cache->journal, cache->now_ns);
	reservation_tick(cache);
	discard_tick(cache);
	wear_update(cache);
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		watch(cache, &volume->disk, volume_path(volume));
		disk_load_tick(&volume->load, false, cache->now_ns);
		disk_queue_tick(volume);
		cleaner_tick(volume);
		writable_tick(volume);
		ahead_expire(&volume->ahead, cache->now_ns - MIN(cache->now_ns, STREAM_IDLE_NS));
	}
}

static void run_round(struct cache *cache)
{
	struct volume *volume;

	if (!cache->options.read_only)
		mirror_advance(&cache->mirror);
	if (cache->journal.error)
		cache_fail(cache, cache->journal.error);
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link)
		if (volume->cleaner.stalls != volume->flush.failures)
			cleaner_stall(volume);
	slots_reclaim(&cache->slots);
	task_retry_waiting(cache);
	requests_deliver(cache);
	jobs_advance(cache);
	lease_advance(cache);
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		if (cache->failed && !cache_is_fenced(cache))
			failover_advance(volume);
		cleaner_advance(volume);
		verifier_advance(volume);
		baseline_advance(volume);
		disk_flush_advance(volume);
		throttle_update_parking(volume);
		registration_advance(volume);
	}
	throttle_update(cache);
	/* A failure is reported to only one of two flushes that overlap, and the other would lie.
	 */
	if (!cache->journal.flushing)
		superblock_writer_advance(cache);
	cache->journal.flushes_held =
		cache->superblock_writer.rounds.started != cache->superblock_writer.rounds.ended;
	if (cache->done)
		cache_wake(cache);
}

void cache_poll(struct cache *cache)
{
	struct io_queue *queue = cache->queue;
	int rounds = 0;

	cache->now_ns = queue->operations->now(queue);
	queue->operations->reap(queue);
	if (cache->now_ns - cache->ticked_ns >= IO_TICK_NS / 2)
		tick(cache);
	do {
		cache_clear_wake(cache);
		run_round(cache);
	} while (cache->again && ++rounds < MAX_ROUNDS);
	if (!cache->options.read_only)
		journal_advance(&cache->journal);
	if (cache->again)
		queue->operations->wake(queue);
	queue->operations->submit(queue);
}

void cache_wait(struct cache *cache, int timeout_ms)
{
	if (!cache->again && !cache->done)
		cache->queue->operations->wait(cache->queue, timeout_ms);
	cache_poll(cache);
}

int cache_run_job(struct cache *cache, struct cache_job *job)
{
	cache_start_job(cache, job);
	for (cache_poll(cache); job->result == -EINPROGRESS;)
		cache_wait(cache, -1);
	return job->result;
}
