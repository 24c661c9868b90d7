#include "target/admin/operation.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/marker.h"
#include "target/admin/note.h"
#include "target/admin/steps.h"

static int start_job(struct operation *operation, enum cache_job_kind kind, bool discard)
{
	operation->job = (struct cache_job){ .kind = kind, .discard = discard };
	cache_start_job(operation->admin->cache, &operation->job);
	operation->admin->wake(operation->admin);
	return 0;
}

static int await_job(struct operation *operation)
{
	if (operation->job.result != -EINPROGRESS)
		operation->error = operation->job.error;
	return operation->job.result;
}

static int start_saving(struct operation *operation)
{
	return start_job(operation, CACHE_JOB_SAVE, false);
}

static int refresh_luns(struct operation *operation)
{
	if (operation->admin->refresh)
		operation->admin->refresh(operation->admin);
	return 0;
}

static int answer_stats(struct operation *operation)
{
	operation->result = report_stats(operation->admin);
	return 0;
}

static int change_settings(struct operation *operation)
{
	struct volume *volume = operation->request.disk ? admin_named_volume(operation) : NULL;

	if (operation->request.disk && !volume)
		return -ENOENT;
	return configure(operation->admin, volume, operation->request.settings, &operation->error);
}

static int start_scrubbing(struct operation *operation)
{
	return start_job(operation, CACHE_JOB_SCRUB, false);
}

/* Lists what is lost before giving any of it up. */
static int list_losses(struct operation *operation)
{
	operation->result = report_check(operation->admin->cache);
	if (!operation->request.discard ||
	    !json_integer_value(json_object_get(operation->result, "lost_bytes")))
		return 0;
	return start_job(operation, CACHE_JOB_SCRUB, true);
}

static int open_successor(struct operation *operation)
{
	struct admin_context *admin = operation->admin;

	return admin->open_successor ? admin->open_successor(admin, operation->request.successor,
							     &operation->error)
				     : 0;
}

/* A failed SSD cannot store who replaced it, and may work again after a restart. */
static int retire_failed(struct operation *operation, const struct cache_stats *stats)
{
	static const uint8_t never_opened[sizeof(stats->uuid)];
	int result = memcmp(stats->uuid, never_opened, sizeof(never_opened)) != 0
			     ? marker_write_successor(uuid_text(stats->uuid).text,
						      operation->request.successor)
			     : 0;

	if (result)
		return error_set(
			&operation->error, result,
			"cannot note in the state folder that %s is replaced: %s; mend that and try again",
			stats->path, strerror(-result));
	return 0;
}

/* A tgtd restarted with the old name would miss what is dirty in the new cache. */
static int start_retiring(struct operation *operation)
{
	struct cache_stats stats;
	int result;

	cache_get_stats(operation->admin->cache, &stats);
	if (stats.failed)
		return retire_failed(operation, &stats);
	result = note_update(operation->admin->cache, NULL, "successor",
			     json_string(operation->request.successor), &operation->error);
	return result ? result : start_saving(operation);
}

static int hand_over(struct operation *operation)
{
	struct admin_context *admin = operation->admin;

	return admin->hand_over ? admin->hand_over(admin, &operation->error) : 0;
}

#define STEPS(...) ((step_function *const[]){ __VA_ARGS__, NULL })

static step_function *const *const procedures[] = {
	[ADMIN_STATS] = STEPS(answer_stats),
	[ADMIN_SET] = STEPS(change_settings, refresh_luns, start_saving, await_job, answer_stats),
	[ADMIN_FLUSH] = STEPS(admin_start_flushing, admin_await_disk_jobs, answer_stats),
	[ADMIN_CHECK] = STEPS(start_scrubbing, await_job, list_losses, await_job),
	[ADMIN_DETACH] = STEPS(admin_start_detaching, admin_await_disk_jobs, answer_stats),
	[ADMIN_ATTACH] = STEPS(admin_start_attaching, admin_await_disk_jobs, refresh_luns,
			       start_saving, await_job, answer_stats),
	[ADMIN_GROW] =
		STEPS(admin_start_growing, admin_await_disk_jobs, refresh_luns, answer_stats),
	[ADMIN_REPLACE] = STEPS(open_successor, admin_list_idle_disks, admin_start_detaching,
				admin_await_disk_jobs, start_retiring, await_job, hand_over),
	[ADMIN_MEMBERS] = STEPS(admin_start_mending, await_job, admin_start_changing_members,
				await_job, answer_stats),
	[ADMIN_CHOOSE] = STEPS(admin_start_overruling, await_job, answer_stats),
};

struct operation *operation_create(struct admin_context *admin, struct admin_request *request)
{
	struct operation *operation = calloc(1, sizeof(*operation));

	if (!operation) {
		admin_request_release(request);
		return NULL;
	}
	operation->admin = admin;
	operation->request = *request;
	operation->step = procedures[request->command];
	return operation;
}

json_t *operation_step(struct operation *operation)
{
	json_t *answer;
	int result = 0;

	while (*operation->step && !(result = (*operation->step)(operation)))
		operation->step++;
	if (result == -EINPROGRESS)
		return NULL;
	if (result)
		answer = json_pack("{s:o}", "error", admin_string(operation->error.message));
	else
		answer = json_pack("{s:O}", "result", operation->result);
	json_decref(operation->result);
	admin_request_release(&operation->request);
	free(operation);
	return answer ? answer : json_null();
}

void operation_progress(const struct operation *operation, uint64_t *done, uint64_t *total)
{
	uint64_t remaining = operation->job.remaining;

	*total = operation->job.total;
	for (size_t i = 0; i < operation->disk_job_count; i++) {
		*total += operation->disk_jobs[i].job.total;
		remaining += operation->disk_jobs[i].job.remaining;
	}
	*done = *total > remaining ? *total - remaining : 0;
}
