#include "backing/job/job.h"

#include "backing/job/member.h"
#include "backing/volume/volume.h"

void job_start(struct cache *cache, struct cache_job *job, const job_step *steps)
{
	struct cache_job **last = &cache->jobs;

	while (*last)
		last = &(*last)->next;
	*last = job;
	job->cache = cache;
	job->next = NULL;
	job->step = steps;
	job->result = -EINPROGRESS;
	job->total = 0;
	job->remaining = 0;
	job->error.message[0] = '\0';
	cache_wake(cache);
}

int job_return_outcome(struct cache_job *job)
{
	return job->outcome;
}

/* Makes the job end with the result at the next poll. */
static void job_abort(struct cache_job *job, int result)
{
	static const job_step steps[] = { job_return_outcome, NULL };

	job->step = steps;
	job->outcome = result;
}

static bool takes_volume(const struct cache_job *job)
{
	return job->kind < CACHE_JOB_SCRUB;
}

static int claim_volume(struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct cache_job *running = volume->job;

	if (running && (job->kind != CACHE_JOB_RELEASE || running->kind == CACHE_JOB_RELEASE))
		return error_set(&job->error, -EBUSY,
				 "%s is busy with another operation; wait for that to end",
				 volume_path(volume));
	if (running)
		job_abort(running,
			  error_set(&running->error, -ECANCELED,
				    "%s was taken out of service meanwhile", volume_path(volume)));
	volume->job = job;
	volume->draining = false;
	return 0;
}

static int claim(struct cache *cache, struct cache_job *job)
{
	if (cache->options.read_only)
		return error_set(&job->error, -EROFS, "%s is open for reading only", cache->path);
	if (cache->lease.lost && job->kind != CACHE_JOB_RELEASE)
		return error_set(&job->error, -ENOLINK,
				 "another server has taken over %s; run this there", cache->path);
	if (cache_is_fenced(cache) && job->kind != CACHE_JOB_RELEASE && job->kind != CACHE_JOB_SAVE)
		return error_set(
			&job->error, -ENOLINK,
			"%s has failed, and another server may have it; if none does, set shared=off first",
			cache->path);
	if (job->kind > CACHE_JOB_REMOVE_MEMBER || (takes_volume(job) && !job->volume))
		return error_set(&job->error, -EINVAL, "no such operation, or no disk for it");
	return takes_volume(job) ? claim_volume(job) : 0;
}

void cache_start_job(struct cache *cache, struct cache_job *job)
{
	static const job_step save_steps[] = { job_request_save, job_await_save, NULL };
	static const job_step *const tables[] = {
		[CACHE_JOB_FLUSH] = flush_steps,
		[CACHE_JOB_DETACH] = detach_steps,
		[CACHE_JOB_RESUME] = resume_steps,
		[CACHE_JOB_GROW] = grow_steps,
		[CACHE_JOB_RELEASE] = release_steps,
		[CACHE_JOB_SCRUB] = scrub_steps,
		[CACHE_JOB_SAVE] = save_steps,
		[CACHE_JOB_ADD_MEMBER] = add_member_steps,
		[CACHE_JOB_REMOVE_MEMBER] = remove_member_steps,
	};

	job_start(cache, job, NULL);

	int result = claim(cache, job);

	if (result)
		job_abort(job, result);
	else
		job->step = tables[job->kind];
}

static int run(struct cache_job *job)
{
	while (*job->step) {
		int result = (*job->step)(job);

		if (result != STEP_NEXT)
			return result == STEP_LAST ? 0 : result;
		job->step++;
		cache_wake(job->cache);
	}
	return 0;
}

/* Found by its job, because a refused job's volume may be gone by now. */
static struct volume *claimed_volume(const struct cache *cache, const struct cache_job *job)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (cache->volumes[number] && cache->volumes[number]->job == job)
			return cache->volumes[number];
	return NULL;
}

static int await_registration(struct cache_job *job)
{
	struct volume *volume = claimed_volume(job->cache, job);

	return volume && !registration_sync(volume) ? STEP_AGAIN : job->outcome;
}

/* A job on a volume ends only once the host's record says what it has done. */
static int run_to_end(struct cache_job *job)
{
	static const job_step last_steps[] = { await_registration, NULL };
	int result = run(job);
	struct volume *volume = result == STEP_AGAIN ? NULL : claimed_volume(job->cache, job);

	if (!volume || *job->step == await_registration || job->step == last_steps + 1)
		return result;
	if (job->kind == CACHE_JOB_DETACH && !volume->record->used)
		registration_forget(volume, job->discard);
	if (job->kind == CACHE_JOB_RELEASE)
		registration_renew(volume);
	job->step = last_steps;
	job->outcome = result;
	return run(job);
}

static void let_go_of_volume(struct volume *volume)
{
	if (!volume)
		return;
	volume->job = NULL;
	volume->draining = false;
	volume->detaching = false;
	if (!volume->record->used && !volume->blocks.cached && !device_is_open(&volume->disk))
		volume_destroy(volume);
}

void jobs_advance(struct cache *cache)
{
	struct cache_job **link = &cache->jobs;

	while (*link) {
		struct cache_job *job = *link;
		int result = run_to_end(job);

		if (result == STEP_AGAIN) {
			link = &job->next;
			continue;
		}
		*link = job->next;
		let_go_of_volume(claimed_volume(cache, job));
		cache_wake(cache);
		job->result = result;
		if (job->done)
			job->done(job, result);
	}
}
