/* The steps of an operation that find a cache's disks, and run a job on each. */
#include <errno.h>
#include <string.h>

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "common/macros.h"
#include "target/admin/note.h"
#include "target/admin/steps.h"

static bool is_at_its_path(const struct volume_stats *stats)
{
	return file_may_lead_to(stats->path, stats->identity);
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

struct volume *admin_named_volume(struct operation *operation)
{
	struct cache *cache = operation->admin->cache;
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
 * Returns whether that was done.
 */
static bool discard_in_host_record(struct operation *operation, const struct volume *volume)
{
	const struct admin_request *request = &operation->request;
	struct cache_stats cache;
	struct volume_stats disk;

	if (volume_get_state(volume) != VOLUME_ABSENT)
		return false;
	cache_get_stats(operation->admin->cache, &cache);
	volume_get_stats(volume, &disk);
	if (!cache.failed || cache.fenced || (disk.dirty_blocks && !request->discard))
		return false;
	return (request->command == ADMIN_REPLACE || request->discard) &&
	       host_discard(disk.path, cache.path, NULL) >= (disk.dirty_blocks > 0);
}

/* On the disk that the request names, or else on all of them at once. */
static int start_disk_jobs(struct operation *operation, enum cache_job_kind kind)
{
	bool promises_whole_disk = kind == CACHE_JOB_FLUSH ||
				   (kind == CACHE_JOB_DETACH && !operation->request.discard);

	if (promises_whole_disk && cache_check_current(operation->admin->cache,
						       operation->request.disk, &operation->error))
		return -ESTALE;

	struct volume *only = operation->request.disk ? admin_named_volume(operation) : NULL;

	if (operation->request.disk && !only)
		return -ENOENT;
	for (unsigned int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache_volume(operation->admin->cache, number);

		if (volume && (!only || volume == only) &&
		    !discard_in_host_record(operation, volume))
			disk_job_start(&operation->disk_jobs[operation->disk_job_count++],
				       operation->admin, volume, kind, operation->request.discard);
	}
	return 0;
}

int admin_await_disk_jobs(struct operation *operation)
{
	bool done = true;
	int result = 0;

	for (size_t i = 0; i < operation->disk_job_count; i++)
		done &= disk_job_step(&operation->disk_jobs[i], operation->admin);
	if (!done)
		return -EINPROGRESS;
	for (size_t i = 0; i < operation->disk_job_count; i++) {
		struct disk_job *disk_job = &operation->disk_jobs[i];

		if (disk_job->result)
			result = error_set(&operation->error, disk_job->result, "%s%s%s",
					   result ? operation->error.message : "",
					   result ? "; " : "", disk_job->error.message);
	}
	return result;
}

int admin_start_flushing(struct operation *operation)
{
	operation->request.discard = false;
	return start_disk_jobs(operation, CACHE_JOB_FLUSH);
}

int admin_start_detaching(struct operation *operation)
{
	const struct admin_request *request = &operation->request;
	struct cache_stats stats;

	/* The dirty data may have been in another cache at this path, or a later state of this one.
	 */
	if (request->disk && request->discard && !admin_named_volume(operation)) {
		cache_get_stats(operation->admin->cache, &stats);

		int changed = host_discard(request->disk, stats.path, &operation->error);

		if (changed)
			return MIN(changed, 0);
	}
	return start_disk_jobs(operation, CACHE_JOB_DETACH);
}

int admin_start_growing(struct operation *operation)
{
	return start_disk_jobs(operation, CACHE_JOB_GROW);
}

int admin_start_attaching(struct operation *operation)
{
	const struct admin_request *request = &operation->request;
	struct volume *volume = cache_find_volume(operation->admin->cache, request->disk);
	enum volume_state state = volume ? volume_get_state(volume) : VOLUME_ABSENT;
	struct cache_attach_options options = { .label = request->label,
						.adopt_from = request->from,
						.adopt = request->adopt };

	if (state == VOLUME_CACHED)
		return 0;
	if (state != VOLUME_ABSENT)
		return start_disk_jobs(operation, CACHE_JOB_RESUME);
	operation->disk_job_count = 1;
	disk_job_attach(operation->disk_jobs, operation->admin, request->disk, &options,
			request->note);
	return 0;
}

/* dssadm takes the disks that no LUN serves to the new cache, unless they are gone. */
int admin_list_idle_disks(struct operation *operation)
{
	struct cache *cache = operation->admin->cache;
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
