/* Closing a volume's disk. Whatever fails on the way, the disk ends up closed. */
#include "backing/job/job.h"
#include "backing/volume/volume.h"

static int await_requests(struct cache_job *job)
{
	struct volume *volume = job->volume;

	if (!device_is_open(&volume->disk))
		return STEP_LAST;
	if (!TAILQ_EMPTY(&volume->tasks) || volume->failover.marking)
		return STEP_AGAIN;
	if (volume->state == VOLUME_REFUSED) {
		if (!tag_close(volume))
			return STEP_AGAIN;
		volume_close(volume);
		return STEP_LAST;
	}
	volume_set_state(volume, VOLUME_ABSENT);
	return STEP_NEXT;
}

/* The flush lets what has reached the disk stay in the cache, and stay clean. */
static int await_cleaner(struct cache_job *job)
{
	if (!cleaner_is_idle(&job->volume->cleaner))
		return STEP_AGAIN;
	disk_flush_request(&job->volume->flush);
	return STEP_NEXT;
}

static int await_disk(struct cache_job *job)
{
	struct volume *volume = job->volume;

	if (!disk_flush_is_idle(&volume->flush) || baseline_close(volume) == STEP_AGAIN)
		return STEP_AGAIN;
	if (!volume->disk.queue->operations->refresh(&volume->disk))
		volume->record->modified_ns = volume->disk.modified_ns;
	return STEP_NEXT;
}

static int close_disk(struct cache_job *job)
{
	if (superblock_writer_result(job->cache, job->ticket) == STEP_AGAIN ||
	    !tag_close(job->volume))
		return STEP_AGAIN;
	volume_close(job->volume);
	return STEP_NEXT;
}

const job_step release_steps[] = {
	job_await_attachment, await_requests,	await_cleaner, await_disk, job_request_barrier,
	job_await_barrier,    job_request_save, close_disk,    NULL,
};
