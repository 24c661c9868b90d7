/* Steps that several jobs share. */
#include <string.h>

#include "backing/job/job.h"

int job_await_attachment(struct cache_job *job)
{
	return job->volume->attach_job.result == -EINPROGRESS ? STEP_AGAIN : STEP_NEXT;
}

int job_request_save(struct cache_job *job)
{
	job->ticket = superblock_writer_request(job->cache);
	return STEP_NEXT;
}

int job_await_save(struct cache_job *job)
{
	int result = superblock_writer_result(job->cache, job->ticket);

	if (result && result != STEP_AGAIN)
		return error_set(&job->error, -EIO, "cannot write to %s: %s; replace the SSD",
				 job->cache->path, strerror(-result));
	return result;
}

int job_request_barrier(struct cache_job *job)
{
	job->barrier = job->cache->journal.last_with_deltas;
	return STEP_NEXT;
}

int job_await_barrier(struct cache_job *job)
{
	return cache_await_barrier(job->cache, job->barrier) ? STEP_NEXT : STEP_AGAIN;
}

int job_check_ssd(struct cache_job *job)
{
	if (job->cache->failed)
		return error_set(&job->error, -EIO, "the SSD %s has failed; replace it",
				 job->cache->path);
	return 0;
}
