/* Opens a volume's disk, and checks in the background that it is as the cache left it. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "backing/identity/host.h"
#include "backing/identity/recognise.h"
#include "backing/io/file.h"
#include "backing/job/job.h"
#include "backing/metadata/marker.h"
#include "backing/volume/volume.h"

struct attachment {
	struct disk_names names;
	char *lun_options;
	bool adopt, recycled;
	enum trust trust;
	struct cache_job displacement; /* detaches a clean volume that had the disk's identity */

	/* The host's side, which another thread reads. */
	struct io io;
	bool consulting, replaced;
	struct host_record disk;
	struct host_evidence host;
	char successor[PATH_MAX];
	const struct device *device;
	int tag_result;
	struct error tag_error;
};

static void attachment_destroy(struct attachment *attachment)
{
	free(attachment->names.path);
	free(attachment->names.label);
	free(attachment->lun_options);
	free(attachment);
}

static int no_memory(struct error *error, const char *path)
{
	return error_set(error, -ENOMEM, "no memory to attach %s", path);
}

static int await_displacement(struct cache_job *job)
{
	const struct cache_job *displacement = &job->volume->attachment->displacement;

	if (displacement->result != -EINPROGRESS)
		job->error = displacement->error;
	return displacement->result;
}

static void begin_dropping(struct volume *volume, bool everything)
{
	walk_begin(&volume->walk, volume, 0, everything ? UINT64_C(1) << TAG_BLOCK_BITS : 0);
}

static int drop_blocks(struct cache_job *job)
{
	return volume_drop_blocks(&job->volume->walk, true);
}

/* What is left of a larger disk, or of another, is all clean and not worth comparing. */
static int forget_predecessor(struct cache_job *job)
{
	struct volume *volume = job->volume;
	bool another = volume->attachment->recycled || volume->size < volume->record->size;

	if (another) {
		blob_set(&volume->record->fields[RECORD_EVIDENCE], NULL, 0);
		volume->record->modified_ns = 0;
	}
	begin_dropping(volume, another);
	return STEP_NEXT;
}

static int read_host_records(struct io *io)
{
	struct attachment *attachment = io->context;

	host_gather(&attachment->disk, &attachment->host);
	attachment->tag_result = tag_check_others(attachment->device, attachment->disk.uuid,
						  attachment->disk.identity, attachment->disk.path,
						  &attachment->tag_error);
	attachment->replaced = marker_read_successor(attachment->disk.uuid, attachment->successor,
						     sizeof(attachment->successor));
	return 0;
}

static void host_records_read(struct io *io, int result)
{
	struct attachment *attachment = io->context;

	attachment->consulting = false;
	attachment->io.result = result;
}

static int consult_host(struct cache_job *job)
{
	struct attachment *attachment = job->volume->attachment;
	const struct disk_names *names = &attachment->names;
	struct host_record *disk = &attachment->disk;

	if (!registration_is_kept(job->cache))
		return STEP_NEXT;
	registration_describe(job->volume, disk);
	attachment->device = &job->volume->disk;
	disk->size = job->volume->size;
	disk->modified_ns = job->volume->disk.modified_ns;
	memcpy(disk->identity, names->identity, sizeof(disk->identity));
	snprintf(disk->path, sizeof(disk->path), "%s", names->path);
	snprintf(disk->label, sizeof(disk->label), "%s", names->label ? names->label : "");
	attachment->consulting = true;

	io_start_call(job->cache->queue, &attachment->io, read_host_records, host_records_read,
		      attachment);
	return STEP_NEXT;
}

static int await_host(struct cache_job *job)
{
	const struct attachment *attachment = job->volume->attachment;

	if (attachment->consulting)
		return STEP_AGAIN;
	return attachment->io.result ? no_memory(&job->error, attachment->names.path) : STEP_NEXT;
}

static int gather_evidence(struct cache_job *job)
{
	int result = evidence_gather(job->volume);

	return result == -ENOMEM ? no_memory(&job->error, volume_path(job->volume)) : result;
}

static int note_overtaken(struct io *io)
{
	struct attachment *attachment = io->context;
	struct host_record *own = &attachment->host.own;

	own->overtaken = true;
	host_record_write(own);
	return 0;
}

/* The host learns of outdated dirty data, so that it does not keep the disk from a later cache. */
static int refuse(struct cache_job *job, int refusal, bool overtaken)
{
	static const job_step steps[] = { NULL, await_host, job_return_outcome, NULL };
	struct attachment *attachment = job->volume->attachment;
	const struct host_record *own = &attachment->host.own;

	if (!overtaken || !attachment->host.has_own || own->state != HOST_DIRTY || own->overtaken ||
	    own->serial != job->volume->record->serial)
		return refusal;
	attachment->consulting = true;
	io_start_call(job->cache->queue, &attachment->io, note_overtaken, host_records_read,
		      attachment);
	job->outcome = refusal;
	job->step = steps; /* the job goes on after the first */
	return STEP_NEXT;
}

static int decide_trust(struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct attachment *attachment = volume->attachment;
	const char *path = attachment->names.path;
	bool is_new = attachment->recycled || !volume->record->used;
	struct volume_candidate candidates[CACHE_MAX_VOLUMES];
	struct trust_question question = {
		.cache = job->cache->path,
		.disk = { attachment->names.identity, path,
			  attachment->names.label ? attachment->names.label : "",
			  .size = volume->size, .modified_ns = volume->disk.modified_ns,
			  .blank = fingerprints_are_blank(&volume->evidence.seen.fingerprints) },
		.recorded_size = volume->record->size,
		.dirty = volume->blocks.dirty,
		.serial = is_new ? 0 : volume->record->serial,
		.is_new = is_new,
		.stamp = volume->evidence.stamp,
		.content = volume->evidence.content,
		.candidates = candidates,
		.candidate_count = recognise_candidates(volume, &attachment->names, candidates),
		.own = attachment->host.has_own ? &attachment->host.own : NULL,
		.other = attachment->host.has_other ? &attachment->host.other : NULL,
		.similar = attachment->host.has_similar ? &attachment->host.similar : NULL,
		.successor = attachment->replaced ? attachment->successor : NULL,
		.adopt = attachment->adopt,
	};
	int result = verdict_trust(&question, &job->error);

	if (result < 0)
		return refuse(job, result, verdict_is_overtaken(&question));
	if (attachment->tag_result) {
		job->error = attachment->tag_error;
		return attachment->tag_result;
	}
	if (!attachment->adopt && result != TRUST_NOTHING &&
	    tag_check_own(volume, path, &job->error))
		return refuse(job, -ESTALE, true);
	attachment->trust = result;
	if (result == TRUST_SUSPECT && volume->blocks.cached > volume->blocks.dirty &&
	    !attachment->adopt)
		cache_log(job->cache,
			  "%s has changed since it was last cached; checking its clean blocks",
			  path);
	if (result == TRUST_NOTHING && volume->blocks.cached)
		cache_log(job->cache, "%s has gone on without this cache; dropping all its blocks",
			  path);
	begin_dropping(volume, result == TRUST_NOTHING);
	return STEP_NEXT;
}

static int accept_disk(struct cache_job *job)
{
	int result = evidence_accept(job->volume, job->volume->attachment->trust);

	return result == -ENOMEM ? no_memory(&job->error, volume_path(job->volume)) : result;
}

/* Nothing of the disk that had this number passes to the new one. */
static void recycle(struct cache *cache, struct volume *volume)
{
	struct policy_settings *settings = &cache->superblock.settings.policy;

	cache_log(cache, "forgetting the disk that was at %s, which had nothing dirty",
		  volume_path(volume));
	blob_set(&volume->record->fields[RECORD_NOTE], NULL, 0);
	blob_set(&volume->record->fields[RECORD_LABEL], NULL, 0);
	volume_retire_stats(volume);
	policy_settings_forget_volume(settings, volume->number);
	policy_configure(cache->policy, settings);
}

/* Even a blank disk may be a copy of the LUN's former one, made without the dirty data. */
static void warn_of_former_disk(struct cache *cache, const struct volume *volume,
				const struct disk_names *names)
{
	const struct volume *former =
		names->label ? volume_by_field(cache, RECORD_LABEL, names->label) : NULL;

	if (former && former != volume && former->blocks.dirty)
		cache_log(cache,
			  "%s is served as a new disk; the %" PRIu64
			  " dirty blocks that %s had are kept for %s",
			  names->path, former->blocks.dirty, names->label, volume_path(former));
}

static int update_record(struct cache_job *job)
{
	struct volume *volume = job->volume;
	struct volume_record *record = volume->record;
	const struct attachment *attachment = volume->attachment;

	if (job->cache->failed)
		return job_check_ssd(job);
	if (attachment->recycled || !record->used)
		warn_of_former_disk(job->cache, volume, &attachment->names);
	if (attachment->recycled)
		recycle(job->cache, volume);
	if (registration_begin(volume, attachment->lun_options,
			       attachment->host.has_own ? attachment->host.own.serial : 0) ||
	    volume_set_names(volume, &attachment->names))
		return no_memory(&job->error, attachment->names.path);
	/* The cleaner needs a volume that is served, so this one starts at its old size. */
	if (job_find_dirty_tail(volume) != NO_SLOT)
		volume_take_recorded_size(volume);
	volume->grown_from = record->size;
	record->used = true;
	record->size = volume->size;
	record->modified_ns = 0;
	return STEP_NEXT;
}

static int await_registration(struct cache_job *job)
{
	return registration_sync(job->volume) ? STEP_NEXT : STEP_AGAIN;
}

static int begin_tagging(struct cache_job *job)
{
	return tag_begin(job->volume) ? no_memory(&job->error, volume_path(job->volume))
				      : STEP_NEXT;
}

static int await_tag(struct cache_job *job)
{
	return tag_sync(job->volume) ? STEP_NEXT : STEP_AGAIN;
}

static int start_serving(struct cache_job *job)
{
	struct volume *volume = job->volume;

	if (job->cache->failed)
		return job_check_ssd(job);
	volume_set_state(volume, VOLUME_CACHED);
	writable_tick(volume);
	disk_load_tick(&volume->load, true, job->cache->now_ns);
	if (volume->size < device_usable_size(&volume->disk))
		job->step = grow_steps; /* it goes on after the first, which waits for this job */
	return STEP_NEXT;
}

static const job_step attach_steps[] = {
	await_displacement,  forget_predecessor, drop_blocks,	 consult_host,
	await_host,	     gather_evidence,	 decide_trust,	 drop_blocks,
	job_request_barrier, job_await_barrier,	 accept_disk,	 update_record,
	job_request_save,    await_registration, job_await_save, begin_tagging,
	await_tag,	     job_take_up_size,	 start_serving,	 NULL,
};

static void attached(struct cache_job *job, int result)
{
	struct volume *volume = job->volume;

	if (result && volume->state == VOLUME_STARTING) {
		volume_set_state(volume, VOLUME_REFUSED);
	} else if (result) {
		/* Only growing failed. */
		cache_log(job->cache, "%s", job->error.message);
		job->result = 0;
	}
	volume->draining = false;
	attachment_destroy(volume->attachment);
	volume->attachment = NULL;
}

int volume_ready(const struct volume *volume, struct error *error)
{
	const struct cache_job *job = &volume->attach_job;

	if (job->result == -EINPROGRESS)
		return -EINPROGRESS;
	return job->result ? error_set(error, job->result, "%s", job->error.message) : 0;
}

static int choose_volume(struct cache *cache, struct attachment *attachment,
			 const struct device *disk, const struct cache_attach_options *options,
			 struct volume **volume, struct error *error)
{
	static const struct volume_record no_record;
	const struct disk_names *names = &attachment->names;
	struct recognition found;
	int result = recognise_disk(cache, names, disk, options, &found, error);

	if (result)
		return result;
	*volume = found.volume;
	attachment->recycled = found.recycled;
	attachment->displacement =
		(struct cache_job){ .kind = CACHE_JOB_DETACH, .volume = found.displaced };
	/* Only dirty data needs the disk to be as large as it was. */
	result = job_check_size(*volume && ((*volume)->blocks.dirty || options->known_only)
					? (*volume)->record
					: &no_record,
				device_usable_size(disk), names->path, error);
	if (result)
		return result;
	if (*volume && (*volume)->job)
		return error_set(error, -EBUSY,
				 "%s is busy with another operation; wait for that to end",
				 names->path);
	*volume = *volume ? *volume : volume_add(cache, names);
	return *volume ? 0 : no_memory(error, names->path);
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
	int result = device_reach(cache->queue, attachment->names.path, error);

	if (!result)
		result = check_identity(cache, &attachment->names, error);
	if (!result)
		result = device_open(&disk, cache->queue, attachment->names.path, &open_options,
				     error);
	if (result)
		return result;
	result = choose_volume(cache, attachment, &disk, options, volume, error);
	if (result) {
		device_close(&disk);
		return result;
	}
	device_move(&(*volume)->disk, &disk);

	return 0;
}

static void start_checks(struct volume *volume, struct attachment *attachment, bool read_only)
{
	struct cache *cache = volume->cache;

	volume_open(volume, read_only);
	volume->attachment = attachment;
	volume->attach_job = (struct cache_job){ .volume = volume, .done = attached };
	if (attachment->displacement.volume)
		cache_start_job(cache, &attachment->displacement);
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
	attachment->lun_options = strdup(options->lun_options ? options->lun_options : "");
	attachment->names.label = options->label ? strdup(options->label) : NULL;

	int result = !attachment->names.path || !attachment->lun_options ||
				     (options->label && !attachment->names.label)
			     ? no_memory(error, path)
			     : open_volume(cache, attachment, options, volume, error);

	if (result)
		attachment_destroy(attachment);
	else
		start_checks(*volume, attachment, options->read_only);
	return result;
}
