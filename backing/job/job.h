/* A job runs through a table of steps, one poll at a time. Steps return as a task's do. */
#pragma once

#include "backing/core/core.h"

typedef int (*job_step)(struct cache_job *job);

extern const job_step flush_steps[];
extern const job_step detach_steps[];
extern const job_step resume_steps[];
extern const job_step grow_steps[];
extern const job_step release_steps[];
extern const job_step scrub_steps[];

void job_start(struct cache *cache, struct cache_job *job, const job_step *steps);
/* A step that returns `outcome`, and so waits while that is STEP_AGAIN. */
int job_return_outcome(struct cache_job *job);
void jobs_advance(struct cache *cache);

/* Steps that several jobs share. A request leaves `ticket` or `barrier` for its await. */
int job_await_attachment(struct cache_job *job);
int job_request_save(struct cache_job *job);
int job_await_save(struct cache_job *job);
int job_request_barrier(struct cache_job *job);
int job_await_barrier(struct cache_job *job);
/* Makes the volume as large as its record, which must be saved already. */
int job_take_up_size(struct cache_job *job);

/* The slot of a dirty, short last block of a disk that has outgrown its record, or NO_SLOT. */
uint32_t job_find_dirty_tail(const struct volume *volume);

/* Returns 0, or the error for a job that needs a working SSD. */
int job_check_ssd(struct cache_job *job);
/* Returns 0, or the error for a disk that is smaller than the record or too large to cache. */
int job_check_size(const struct volume_record *record, uint64_t size, const char *path,
		   struct error *error);
