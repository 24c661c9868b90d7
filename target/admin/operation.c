#include "target/admin/operation.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "backing/metadata/marker.h"
#include "common/macros.h"
#include "target/admin/configure.h"
#include "target/admin/errand.h"
#include "target/admin/note.h"
#include "target/admin/report.h"

struct operation;

/* Gives 0, a failure, or -EINPROGRESS to be called again. */
typedef int step_function(struct operation *operation);

struct operation {
	struct admin_host *host;
	struct admin_request request;
	step_function *const *step;
	struct cache_job job;
	struct errand *errands;
	size_t errand_count;
	json_t *result;
	struct error error;
};

static int out_of_memory(struct operation *operation)
{
	return error_set(&operation->error, -ENOMEM, "out of memory");
}

static bool is_at_its_path(const struct volume_stats *stats)
{
	char identity[DEVICE_IDENTITY_SIZE];

	return !file_identify(NULL, stats->path, identity, NULL) &&
	       !strcmp(identity, stats->identity);
}

/* Dirty data whose disk has left the path, and not that of another disk which is there now. */
static struct volume *find_orphan(struct cache *cache, const char *path)
{
	struct volume_stats stats;

	for (unsigned int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache_volume(cache, number);

		if (!volume || volume_get_state(volume) != VOLUME_ABSENT)
			continue;
		volume_get_stats(volume, &stats);
		if (stats.dirty_blocks && !strcmp(stats.path, path) && !is_at_its_path(&stats))
			return volume;
	}
	return NULL;
}

static struct volume *named_volume(struct operation *operation)
{
	struct cache *cache = operation->host->cache;
	const struct admin_request *request = &operation->request;
	struct volume *volume = request->discard ? find_orphan(cache, request->disk) : NULL;

	if (!volume)
		volume = cache_find_volume(cache, request->disk);
	if (!volume)
		error_set(&operation->error, 0,
			  "%s is not a disk of this cache; 'dssadm stats' lists them",
			  operation->request.disk);
	return volume;
}

/*
 * A failed SSD cannot forget a disk that is not being served, so the host's record does it.
 * Returns whether that has settled the matter.
 */
static bool leave_behind(struct operation *operation, const struct volume *volume)
{
	const struct admin_request *request = &operation->request;
	struct cache_stats cache;
	struct volume_stats disk;

	if (volume_get_state(volume) != VOLUME_ABSENT)
		return false;
	cache_get_stats(operation->host->cache, &cache);
	volume_get_stats(volume, &disk);
	if (!cache.failed || (disk.dirty_blocks && !request->discard))
		return false;
	return (request->command == ADMIN_REPLACE || request->discard) &&
	       host_discard(disk.path, cache.path, NULL) >= (disk.dirty_blocks > 0);
}

/* On the disk that the request names, or else on all of them at once. */
static int start_errands(struct operation *operation, enum cache_job_kind kind)
{
	struct volume *only = operation->request.disk ? named_volume(operation) : NULL;

	if (operation->request.disk && !only)
		return -ENOENT;
	operation->errands = calloc(only ? 1 : CACHE_MAX_VOLUMES, sizeof(struct errand));
	if (!operation->errands)
		return out_of_memory(operation);
	for (unsigned int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache_volume(operation->host->cache, number);

		if (volume && (!only || volume == only) && !leave_behind(operation, volume))
			errand_start(&operation->errands[operation->errand_count++],
				     operation->host, volume, kind, operation->request.discard);
	}
	return 0;
}

static int await_errands(struct operation *operation)
{
	bool done = true;
	int result = 0;

	for (size_t i = 0; i < operation->errand_count; i++)
		done &= errand_step(&operation->errands[i], operation->host);
	if (!done)
		return -EINPROGRESS;
	for (size_t i = 0; i < operation->errand_count; i++) {
		struct errand *errand = &operation->errands[i];

		if (errand->result)
			result = error_set(&operation->error, errand->result, "%s%s%s",
					   result ? operation->error.message : "",
					   result ? "; " : "", errand->error.message);
	}
	return result;
}

static int start_job(struct operation *operation, enum cache_job_kind kind, bool discard)
{
	operation->job = (struct cache_job){ .kind = kind, .discard = discard };
	cache_start_job(operation->host->cache, &operation->job);
	operation->host->wake(operation->host);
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
	if (operation->host->refresh)
		operation->host->refresh(operation->host);
	return 0;
}

static int answer_stats(struct operation *operation)
{
	operation->result = report_stats(operation->host);
	return 0;
}

static int change_settings(struct operation *operation)
{
	struct volume *volume = operation->request.disk ? named_volume(operation) : NULL;

	if (operation->request.disk && !volume)
		return -ENOENT;
	return configure(operation->host, volume, operation->request.settings, &operation->error);
}

static int start_flushing(struct operation *operation)
{
	operation->request.discard = false;
	return start_errands(operation, CACHE_JOB_FLUSH);
}

static int start_detaching(struct operation *operation)
{
	const struct admin_request *request = &operation->request;
	struct cache_stats stats;

	/* The dirty data may have been in another cache at this path, or a later state of this one.
	 */
	if (request->disk && request->discard && !named_volume(operation)) {
		cache_get_stats(operation->host->cache, &stats);

		int changed = host_discard(request->disk, stats.path, &operation->error);

		if (changed)
			return MIN(changed, 0);
	}
	return start_errands(operation, CACHE_JOB_DETACH);
}

static int start_growing(struct operation *operation)
{
	return start_errands(operation, CACHE_JOB_GROW);
}

static int start_attaching(struct operation *operation)
{
	const struct admin_request *request = &operation->request;
	struct volume *volume = cache_find_volume(operation->host->cache, request->disk);
	enum volume_state state = volume ? volume_get_state(volume) : VOLUME_ABSENT;
	struct cache_attach_options options = { .label = request->label,
						.adopt_from = request->from,
						.adopt = request->adopt };

	if (state == VOLUME_CACHED)
		return 0;
	if (state != VOLUME_ABSENT)
		return start_errands(operation, CACHE_JOB_RESUME);
	operation->errands = calloc(1, sizeof(struct errand));
	if (!operation->errands)
		return out_of_memory(operation);
	operation->errand_count = 1;
	errand_introduce(operation->errands, operation->host, request->disk, &options,
			 request->note);
	return 0;
}

static int start_scrubbing(struct operation *operation)
{
	return start_job(operation, CACHE_JOB_SCRUB, false);
}

/* Lists what is lost before giving any of it up. */
static int list_losses(struct operation *operation)
{
	operation->result = report_check(operation->host->cache);
	if (!operation->request.discard ||
	    !json_integer_value(json_object_get(operation->result, "lost_bytes")))
		return 0;
	return start_job(operation, CACHE_JOB_SCRUB, true);
}

static int open_successor(struct operation *operation)
{
	struct admin_host *host = operation->host;

	return host->open_successor
		       ? host->open_successor(host, operation->request.successor, &operation->error)
		       : 0;
}

/* dssadm takes the disks that no LUN serves to the new cache, unless they are gone. */
static int list_idle_disks(struct operation *operation)
{
	struct cache *cache = operation->host->cache;
	json_t *disks = json_array();
	struct volume_stats stats;

	for (unsigned int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume *volume = cache_volume(cache, number);

		if (!volume || volume_get_state(volume) != VOLUME_ABSENT)
			continue;
		volume_get_stats(volume, &stats);
		if (!is_at_its_path(&stats))
			continue;
		json_array_append_new(disks, json_pack("{s:o, s:o, s:o*}", "disk",
						       admin_string(stats.path), "label",
						       admin_string(stats.label), "note",
						       note_load(cache, volume)));
	}
	operation->result = json_pack("{s:o}", "idle_disks", disks);
	return 0;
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

	cache_get_stats(operation->host->cache, &stats);
	if (stats.failed)
		return retire_failed(operation, &stats);
	result = note_update(operation->host->cache, NULL, "successor",
			     json_string(operation->request.successor), &operation->error);
	return result ? result : start_saving(operation);
}

static int hand_over(struct operation *operation)
{
	struct admin_host *host = operation->host;

	return host->hand_over ? host->hand_over(host, &operation->error) : 0;
}

#define STEPS(...) ((step_function *const[]){ __VA_ARGS__, NULL })

static step_function *const *const procedures[] = {
	[ADMIN_STATS] = STEPS(answer_stats),
	[ADMIN_SET] = STEPS(change_settings, refresh_luns, start_saving, await_job, answer_stats),
	[ADMIN_FLUSH] = STEPS(start_flushing, await_errands, answer_stats),
	[ADMIN_CHECK] = STEPS(start_scrubbing, await_job, list_losses, await_job),
	[ADMIN_DETACH] = STEPS(start_detaching, await_errands, answer_stats),
	[ADMIN_ATTACH] = STEPS(start_attaching, await_errands, refresh_luns, start_saving,
			       await_job, answer_stats),
	[ADMIN_GROW] = STEPS(start_growing, await_errands, refresh_luns, answer_stats),
	[ADMIN_REPLACE] = STEPS(open_successor, list_idle_disks, start_detaching, await_errands,
				start_retiring, await_job, hand_over),
};

struct operation *operation_create(struct admin_host *host, struct admin_request *request)
{
	struct operation *operation = calloc(1, sizeof(*operation));

	if (!operation) {
		admin_request_release(request);
		return NULL;
	}
	operation->host = host;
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
	free(operation->errands);
	free(operation);
	return answer ? answer : json_null();
}

void operation_progress(const struct operation *operation, uint64_t *done, uint64_t *total)
{
	uint64_t remaining = operation->job.remaining;

	*total = operation->job.total;
	for (size_t i = 0; i < operation->errand_count; i++) {
		*total += operation->errands[i].job.total;
		remaining += operation->errands[i].job.remaining;
	}
	*done = *total > remaining ? *total - remaining : 0;
}
