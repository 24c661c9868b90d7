#include "target/admin/disk_job.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "target/admin/note.h"

static void start_job(struct disk_job *disk_job, struct admin_context *admin)
{
	disk_job->phase = DISK_JOB_WORKING;
	disk_job->job.volume = disk_job->job.kind == CACHE_JOB_SAVE ? NULL : disk_job->volume;
	cache_start_job(admin->cache, &disk_job->job);
	admin->wake(admin);
}

static void close_disk(struct disk_job *disk_job, struct admin_context *admin)
{
	disk_job->phase = disk_job->opened_disk ? DISK_JOB_CLOSING : DISK_JOB_DONE;
	if (!disk_job->opened_disk)
		return;
	disk_job->release =
		(struct cache_job){ .kind = CACHE_JOB_RELEASE, .volume = disk_job->volume };
	cache_start_job(admin->cache, &disk_job->release);
	admin->wake(admin);
}

static void try_opening(struct disk_job *disk_job, struct admin_context *admin)
{
	int result = disk_job->path ? cache_attach(admin->cache, disk_job->path, &disk_job->options,
						   &disk_job->volume, &disk_job->error)
				    : error_set(&disk_job->error, -ENOMEM, "out of memory");

	if (result == -EINPROGRESS)
		return;
	free(disk_job->path);
	disk_job->path = NULL;
	disk_job->opened_disk = !result;
	disk_job->phase = DISK_JOB_OPENING;
	if (!result && disk_job->note)
		result = note_store(admin->cache, disk_job->volume, disk_job->note,
				    &disk_job->error);
	disk_job->result = result;
	if (result)
		close_disk(disk_job, admin);
	admin->wake(admin);
}

static void open_disk(struct disk_job *disk_job, struct admin_context *admin, const char *path,
		      const struct cache_attach_options *options)
{
	disk_job->phase = DISK_JOB_REACHING;
	disk_job->path = strdup(path);
	disk_job->options = *options;
	try_opening(disk_job, admin);
}

void disk_job_start(struct disk_job *disk_job, struct admin_context *admin, struct volume *volume,
		    enum cache_job_kind kind, bool discard)
{
	struct volume_stats stats;

	*disk_job =
		(struct disk_job){ .volume = volume, .job = { .kind = kind, .discard = discard } };
	volume_get_stats(volume, &stats);

	bool absent = stats.state == VOLUME_ABSENT;
	bool needs_disk = kind == CACHE_JOB_GROW || (stats.dirty_blocks && !discard);

	if (absent && needs_disk) {
		open_disk(disk_job, admin, stats.path,
			  &(struct cache_attach_options){ .known_only = true });
	} else if (absent && kind == CACHE_JOB_FLUSH) {
		disk_job->phase = DISK_JOB_DONE;
	} else {
		start_job(disk_job, admin);
	}
}

void disk_job_attach(struct disk_job *disk_job, struct admin_context *admin, const char *path,
		     const struct cache_attach_options *options, json_t *note)
{
	*disk_job = (struct disk_job){ .job.kind = CACHE_JOB_SAVE, .note = note };
	open_disk(disk_job, admin, path, options);
}

bool disk_job_step(struct disk_job *disk_job, struct admin_context *admin)
{
	int result;

	switch (disk_job->phase) {
	case DISK_JOB_REACHING:
		try_opening(disk_job, admin);
		break;
	case DISK_JOB_OPENING:
		result = volume_ready(disk_job->volume, &disk_job->error);
		if (result == -EINPROGRESS)
			break;
		disk_job->result = result;
		if (result)
			close_disk(disk_job, admin);
		else
			start_job(disk_job, admin);
		break;
	case DISK_JOB_WORKING:
		if (disk_job->job.result == -EINPROGRESS)
			break;
		disk_job->result = disk_job->job.result;
		disk_job->error = disk_job->job.error;
		close_disk(disk_job, admin);
		break;
	case DISK_JOB_CLOSING:
		if (disk_job->release.result == -EINPROGRESS)
			break;
		if (!disk_job->result) {
			disk_job->result = disk_job->release.result;
			disk_job->error = disk_job->release.error;
		}
		disk_job->phase = DISK_JOB_DONE;
		break;
	case DISK_JOB_DONE:
		break;
	}
	return disk_job->phase == DISK_JOB_DONE;
}
