/* Opens a volume's disk, and checks in the background that it is as the cache left it. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "backing/io/file.h"
#include "backing/job/job.h"
#include "backing/job/recognise.h"
#include "backing/volume.h"

struct attachment {
	struct disk_names names;
	bool adopt;
	enum copies_trust trust;
};

static void attachment_destroy(struct attachment *attachment)
{
	free(attachment->names.path);
	free(attachment->names.label);
	free(attachment);
}

static int no_memory(struct error *error, const char *path)
{
	return error_set(error, -ENOMEM, "no memory to attach %s", path);
}

static int gather_evidence(struct cache *cache, struct cache_job *job)
{
	int result = evidence_gather(job->volume);

	(void)cache;
	return result == -ENOMEM ? no_memory(&job->error, volume_path(job->volume)) : result;
}

static int judge_disk(struct cache *cache, struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct attachment *attachment = volume->attachment;
	const struct findings *found = &volume->evidence.found;
	bool changed = found->stamp == STAMP_WRITTEN || found->content == CONTENT_DIFFERS;

	if (changed && volume->dirty && !attachment->adopt)
		return error_set(
			&job->error, -ESTALE,
			"%s was written without its cache %s, which has %" PRIu64
			" dirty blocks for it; adopt the disk to keep them, or detach it and discard them",
			attachment->names.path, cache->path, volume->dirty);
	if (changed && volume->cached > volume->dirty)
		cache_log(cache,
			  "%s has changed since it was last cached; checking its clean blocks",
			  attachment->names.path);
	attachment->trust = changed			      ? COPIES_SUSPECT
			    : found->stamp == STAMP_UNTOUCHED ? COPIES_TRUSTED
							      : COPIES_UNPROVEN;
	return STEP_NEXT;
}

static int accept_disk(struct cache *cache, struct cache_job *job)
{
	int result = evidence_accept(job->volume, job->volume->attachment->trust);

	(void)cache;
	return result == -ENOMEM ? no_memory(&job->error, volume_path(job->volume)) : result;
}

static int set_names(struct volume_record *record, const struct disk_names *names)
{
	int result = blob_set(&record->fields[RECORD_PATH], names->path, strlen(names->path));

	if (!result)
		result = blob_set(&record->fields[RECORD_IDENTITY], names->identity,
				  strlen(names->identity));
	if (!result && names->label)
		result =
			blob_set(&record->fields[RECORD_LABEL], names->label, strlen(names->label));
	return result;
}

static int update_record(struct cache *cache, struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct volume_record *record = volume->record;

	if (cache->failed)
		return job_check_ssd(cache, job);
	if (set_names(record, &volume->attachment->names))
		return no_memory(&job->error, volume->attachment->names.path);
	volume->grown_from = record->size;
	record->used = true;
	record->size = volume->size;
	record->modified_ns = 0;
	return STEP_NEXT;
}

static int start_serving(struct cache *cache, struct cache_job *job)
{
	struct volume *volume = job->volume;

	if (cache->failed)
		return job_check_ssd(cache, job);
	volume->state = VOLUME_CACHED;
	volume->busy_ns = cache->now_ns;
	return STEP_NEXT;
}

static const job_step attach_steps[] = {
	gather_evidence, judge_disk,	   accept_disk,	  update_record, job_request_save,
	job_await_save,	 job_take_up_size, start_serving, NULL,
};

static void attached(struct cache_job *job, int result)
{
	struct volume *volume = job->volume;

	if (result)
		volume->state = VOLUME_REFUSED;
	attachment_destroy(volume->attachment);
	volume->attachment = NULL;
}

int volume_ready(const struct volume *volume, struct error *error)
{
	const struct cache_job *job = &volume->attach_job;

	if (volume->state == VOLUME_STARTING)
		return -EINPROGRESS;
	return job->result ? error_set(error, job->result, "%s", job->error.message) : 0;
}

static int add_volume(struct cache *cache, const struct disk_names *names, struct volume **volume,
		      struct error *error)
{
	unsigned int number = 0;

	while (number < CACHE_MAX_VOLUMES && cache->volumes[number])
		number++;
	if (number == CACHE_MAX_VOLUMES)
		return error_set(error, -ENOSPC, "%s has its limit of %d disks; detach one",
				 cache->path, CACHE_MAX_VOLUMES);
	*volume = volume_create(cache, number);
	if (*volume && !set_names((*volume)->record, names))
		return 0;
	if (*volume)
		volume_destroy(*volume);
	return no_memory(error, names->path);
}

static int choose_volume(struct cache *cache, const struct attachment *attachment, uint64_t size,
			 bool known_only, struct volume **volume, struct error *error)
{
	static const struct volume_record no_record;
	const struct disk_names *names = &attachment->names;
	size_t name_bytes = strlen(names->path) + strlen(names->identity) +
			    (names->label ? strlen(names->label) : 0);
	int result = recognise_disk(cache, names, size, attachment->adopt, volume, error);

	if (!result)
		result = job_check_size(*volume ? (*volume)->record : &no_record, size, names->path,
					error);
	if (result)
		return result;
	if (*volume && (*volume)->job)
		return error_set(error, -EBUSY,
				 "%s is busy with another operation; wait for that to end",
				 names->path);
	if (!*volume && known_only)
		return error_set(error, -ENOENT,
				 "%s is not a disk of %s; 'dssadm stats' lists them", names->path,
				 cache->path);
	if (!superblock_has_room(&cache->superblock, name_bytes))
		return error_set(error, -ENOSPC,
				 "%s has no room for more names and ranges; detach a disk",
				 cache->path);
	return *volume ? 0 : add_volume(cache, names, volume, error);
}

static int check_identity(struct cache *cache, struct disk_names *names, struct error *error)
{
	int result = cache->queue->operations->identify(cache->queue, names->path, names->identity,
							error);

	if (result)
		return result;
	if (!strcmp(names->identity, cache->identity))
		return error_set(
			error, -EINVAL,
			"%s is the same device as the cache; name the hard disk as the backing store",
			names->path);

	struct volume *known = volume_by_field(cache, RECORD_IDENTITY, names->identity);

	if (known && device_is_open(&known->disk))
		return error_set(error, -EBUSY, "%s is busy: %s serves it already, as %s",
				 names->path, cache->path, volume_path(known));
	return 0;
}

static int open_volume(struct cache *cache, struct attachment *attachment,
		       const struct cache_attach_options *options, struct volume **volume,
		       struct error *error)
{
	struct device_open_options open_options = { .read_only = options->read_only };
	struct device disk;
	int result = check_identity(cache, &attachment->names, error);

	if (!result)
		result = device_open(&disk, cache->queue, attachment->names.path, &open_options,
				     error);
	if (result)
		return result;
	result = choose_volume(cache, attachment, device_usable_size(&disk), options->known_only,
			       volume, error);
	if (result) {
		device_close(&disk);
		return result;
	}
	device_move(&(*volume)->disk, &disk);
	(*volume)->disk.ahead = &(*volume)->ahead;
	return 0;
}

static void start_checks(struct volume *volume, struct attachment *attachment, bool read_only)
{
	struct cache *cache = volume->cache;

	TAILQ_INSERT_TAIL(&cache->open_volumes, volume, open_link);
	volume->size = device_usable_size(&volume->disk);
	volume->read_only = read_only;
	volume->state = VOLUME_STARTING;
	volume->attachment = attachment;
	volume->attach_job = (struct cache_job){ .volume = volume, .done = attached };
	job_start(cache, &volume->attach_job, attach_steps);
}

int cache_attach(struct cache *cache, const char *path, const struct cache_attach_options *options,
		 struct volume **volume, struct error *error)
{
	if (cache->options.read_only)
		return error_set(error, -EROFS, "%s is open for reading only", cache->path);
	if (cache->failed)
		return error_set(error, -EIO, "the SSD %s has failed; replace it", cache->path);

	struct attachment *attachment = calloc(1, sizeof(*attachment));

	if (!attachment)
		return no_memory(error, path);
	attachment->adopt = options->adopt;
	attachment->names.path = file_absolute_path(path);
	attachment->names.label = options->label ? strdup(options->label) : NULL;

	int result = !attachment->names.path || (options->label && !attachment->names.label)
			     ? no_memory(error, path)
			     : open_volume(cache, attachment, options, volume, error);

	if (result)
		attachment_destroy(attachment);
	else
		start_checks(*volume, attachment, options->read_only);
	return result;
}
