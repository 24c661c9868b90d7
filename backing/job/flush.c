/* Emptying the cache of a volume: FLUSH and DETACH, and RESUME, which undoes the latter. */
#include <inttypes.h>
#include <string.h>
#include <sys/param.h>

#include "backing/job/job.h"
#include "backing/volume/volume.h"
#include "common/units.h"

/* A disk that hangs for less may only be spinning up, or changing paths. */
#define HUNG_PATIENCE_NS (30 * NS_PER_SECOND)

/* STEP_AGAIN, or the error for a disk that is no longer worth waiting for. */
static int await_disk(struct cache_job *job)
{
	const struct watchdog *watchdog = &job->volume->disk.watchdog;

	if (!watchdog->hung || job->cache->now_ns < watchdog->hung_ns + HUNG_PATIENCE_NS)
		return STEP_AGAIN;
	return error_set(&job->error, -ETIMEDOUT,
			 "%s is hung; its %" PRIu64
			 " dirty blocks stay in the cache, so see to the disk and try again",
			 volume_path(job->volume), job->volume->blocks.dirty);
}

static int begin_draining(struct cache_job *job)
{
	struct volume *volume = job->volume;

	writable_tick(volume);
	volume->draining = true;
	volume->detaching = job->kind == CACHE_JOB_DETACH;
	cleaner_retry_now(&volume->cleaner);
	job->stalls = volume->cleaner.stalls;
	return STEP_NEXT;
}

static int explain_leftovers(struct cache_job *job)
{
	const struct volume *volume = job->volume;
	const char *path = volume_path(volume);

	if (volume->blocks.dirty == volume->blocks.lost)
		return error_set(&job->error, -EBADMSG,
				 "%" PRIu64
				 " dirty blocks of %s are damaged; 'dssadm check %s' lists them",
				 volume->blocks.lost, path, job->cache->path);
	if (volume->writable.deleted)
		return error_set(
			&job->error, -ESTALE,
			"%s was deleted or replaced while it was served; delete its LUN, then 'dssadm attach --adopt' a copy of it, or 'dssadm detach --discard' its %" PRIu64
			" dirty blocks",
			path, volume->blocks.dirty);
	if (!cleaner_may_run(volume))
		return error_set(&job->error, -ENODEV,
				 "%s has %" PRIu64
				 " dirty blocks but is not open for writing; attach it",
				 path, volume->blocks.dirty);

	int error = volume->cleaner.disk_error ? volume->cleaner.disk_error : -EIO;

	return error_set(&job->error, error,
			 "cannot write to %s: %s; its %" PRIu64
			 " dirty blocks stay in the cache, so mend the disk and try again",
			 path, strerror(-error), volume->blocks.dirty);
}

static int await_clean(struct cache_job *job)
{
	struct volume *volume = job->volume;

	job->remaining = volume->blocks.dirty;
	job->total = MAX(job->total, job->remaining);
	if (volume->blocks.dirty > volume->blocks.lost && cleaner_may_run(volume) &&
	    volume->cleaner.stalls == job->stalls && !cleaner_is_stuck(volume))
		return await_disk(job);
	if (volume->blocks.dirty && !(volume->detaching && job->discard))
		return explain_leftovers(job);
	return STEP_NEXT;
}

/* For writes that bypassed the cache. */
static int request_disk_flush(struct cache_job *job)
{
	struct volume *volume = job->volume;

	job->ticket = device_is_open(&volume->disk) ? disk_flush_request(&volume->flush) : 0;
	return STEP_NEXT;
}

static int await_disk_flush(struct cache_job *job)
{
	struct disk_flush *flush = &job->volume->flush;
	int result = rounds_result(&flush->flushes, job->ticket);

	if (result == STEP_AGAIN)
		return await_disk(job);
	if (job->volume->detaching && job->discard) {
		disk_flush_accept_loss(flush);
		return STEP_NEXT;
	}
	if (flush->doubtful.count)
		return error_set(
			&job->error, -ENOTRECOVERABLE,
			"%s failed a flush and may have lost %s of writes; 'dssadm check %s' lists them",
			volume_path(job->volume), units_size(extents_bytes(&flush->doubtful)).text,
			job->cache->path);
	if (result)
		return error_set(&job->error, result, "cannot flush %s: %s; check the disk",
				 volume_path(job->volume), strerror(-result));
	return STEP_NEXT;
}

const job_step flush_steps[] = {
	job_await_attachment, begin_draining,	   await_clean,	      request_disk_flush,
	await_disk_flush,     job_request_barrier, job_await_barrier, NULL,
};

static int begin_dropping(struct cache_job *job)
{
	struct volume *volume = job->volume;

	walk_begin_whole(&volume->walk, volume);
	job->total = volume->blocks.cached;
	/* With a failed SSD only a stale marker can say that they are gone, and that needs the
	 * disk. */
	return cleaner_may_run(volume) || volume->state == VOLUME_UNCACHED ? STEP_NEXT
									   : job_check_ssd(job);
}

static int drop_blocks(struct cache_job *job)
{
	struct volume *volume = job->volume;
	int result = volume_drop_blocks(&volume->walk, job->discard);

	job->remaining = volume->blocks.cached;
	if (result || !volume->blocks.cached)
		return result;
	if (volume->blocks.dirty && !job->discard)
		return explain_leftovers(job);
	/* A write that was under way has moved a block behind the walk. */
	walk_begin_whole(&volume->walk, volume);
	cache_wake(job->cache);
	return STEP_AGAIN;
}

static int forget(struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct policy_settings *settings = &job->cache->superblock.settings.policy;

	if (volume->state == VOLUME_FROZEN && !volume->failover.unmarkable)
		return STEP_AGAIN;
	if (job->cache->failed && volume->state != VOLUME_UNCACHED)
		return job_check_ssd(job);
	if (volume->state == VOLUME_CACHED)
		volume_set_state(volume, VOLUME_UNCACHED);
	volume->record->used = false;
	policy_settings_forget_volume(settings, volume->number);
	policy_configure(job->cache->policy, settings);
	return job->cache->failed ? STEP_LAST : STEP_NEXT;
}

const job_step detach_steps[] = {
	job_await_attachment,
	begin_draining,
	await_clean,
	request_disk_flush,
	await_disk_flush,
	begin_dropping,
	drop_blocks,
	job_request_barrier,
	job_await_barrier,
	forget,
	job_request_save,
	job_await_save,
	NULL,
};

static int remember(struct cache_job *job)
{
	struct volume *volume = job->volume;

	if (job->cache->failed)
		return job_check_ssd(job);
	if (volume->state == VOLUME_CACHED)
		return STEP_LAST;
	if (volume->state != VOLUME_UNCACHED)
		return error_set(&job->error, -ENODEV, "%s is not being served; attach it",
				 volume_path(volume));
	volume->record->used = true;
	return STEP_NEXT;
}

static int start_caching(struct cache_job *job)
{
	if (!job->cache->failed)
		volume_set_state(job->volume, VOLUME_CACHED);
	return job_check_ssd(job);
}

const job_step resume_steps[] = {
	job_await_attachment, remember, job_request_save, job_await_save, start_caching, NULL,
};
