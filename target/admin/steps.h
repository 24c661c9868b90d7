/* An operation is a list of steps, which operation.c runs in order. Private to this folder. */
#pragma once

#include <limits.h>

#include "target/admin/disk_job.h"
#include "target/admin/request.h"

struct operation;

/* Gives 0, a failure, or -EINPROGRESS to be called again. */
typedef int step_function(struct operation *operation);

struct operation {
	struct admin_context *admin;
	struct admin_request request;
	step_function *const *step;
	struct cache_job job;
	struct disk_job disk_jobs[CACHE_MAX_VOLUMES];
	size_t disk_job_count;
	char loser[PATH_MAX]; /* the member that was not chosen */
	json_t *result;
	struct error error;
};

/* disk_steps.c */
/* The disk that the request names, or NULL with the operation's error set. */
struct volume *admin_named_volume(struct operation *operation);

/* Each starts a job on the named disk, or else on all of them, for admin_await_disk_jobs(). */
step_function admin_start_flushing, admin_start_detaching, admin_start_growing;
step_function admin_start_attaching;
step_function admin_await_disk_jobs, admin_list_idle_disks;

/* member_steps.c. Each may start the operation's job. */
step_function admin_start_mending, admin_start_changing_members, admin_start_overruling;

/* configure.c */
/* `settings` is an object of strings: the cache's keys, or with a volume those of one LUN. */
int configure(struct admin_context *admin, struct volume *volume, json_t *settings,
	      struct error *error);

/* report.c */
json_t *report_stats(struct admin_context *admin);
/* What a check found, with every run of lost sectors. */
json_t *report_check(const struct cache *cache);
