/* Waiting until writes are safe: the SYNC operation, and the steps that writes end with. */
#include <sys/param.h>

#include "backing/request/steps.h"

/* Well within the time after which an initiator gives up on a command. */
#define FAILOVER_WAIT_NS (10 * NS_PER_SECOND)

/* Leaves the volume not frozen, or fails the request. */
int step_await_failover(struct task *task)
{
	const struct volume *volume = task->volume;

	if (volume->state != VOLUME_FROZEN)
		return STEP_NEXT;
	if (cache_is_fenced(volume->cache))
		return -ENOLINK;
	return volume->cache->now_ns - volume->cache->failed_ns < FAILOVER_WAIT_NS ? STEP_AGAIN
										   : -EIO;
}

/*
 * Needs `position`, and the task's data written. Leaves the journal logged so far, and flushed for
 * FUA (invariant 1), unless the SSD fails.
 */
int step_await_journal(struct task *task)
{
	struct volume *volume = task->volume;
	struct journal *journal = &volume->cache->journal;

	if (volume->cache->failed || !task->position)
		return STEP_NEXT;
	if (!journal_await_logged(journal, task->position))
		return STEP_AGAIN;
	if (!task->ssd_flush)
		task->ssd_flush = journal_next_flush(journal);
	if (task->request->durable && !journal_await_flush(journal, task->ssd_flush))
		return STEP_AGAIN;
	volume->sync_flush = MAX(volume->sync_flush, task->ssd_flush);
	task->ssd_flush = 0;
	return STEP_NEXT;
}

/*
 * Leaves a ticket and a flush of the SSD that cover every completed write. Each device is flushed
 * only if a completed write depends on it.
 */
static int request_flushes(struct task *task)
{
	struct disk_flush *flush = &task->volume->flush;

	if (flush->acknowledged_writes > flush->flushed_writes)
		task->flush_ticket = disk_flush_request(flush);
	task->ssd_flush = task->volume->sync_flush;
	return STEP_NEXT;
}

/* Needs both. Leaves those writes durable, or reports that some may be lost. */
static int await_flushes(struct task *task)
{
	struct disk_flush *flush = &task->volume->flush;
	struct cache *cache = task->volume->cache;
	bool flushed = cache->failed || journal_await_flush(&cache->journal, task->ssd_flush);
	int result = rounds_result(&flush->flushes, task->flush_ticket);

	if (!flushed || result == STEP_AGAIN)
		return STEP_AGAIN;

	int loss = disk_flush_report(task->volume);

	return loss ? loss : result;
}

const task_step sync_steps[] = {
	task_await_turn, request_flushes, await_flushes, step_await_failover, NULL,
};
