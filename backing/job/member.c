#include "backing/job/member.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/identity/host.h"

#define CHUNK_BLOCKS 256
/* Beyond this, the copy would be a mirror only in name. */
#define MOST_UNREADABLE 256
/* A member that has just failed is closed once its last I/O has ended. */
#define LOCK_WAIT_MS 1000

struct member_change {
	struct io io;
	struct cache_job *job;
	bool busy; /* `io` is out */
	int result;

	unsigned int index; /* the place that changes */
	char identity[DEVICE_IDENTITY_SIZE], old_identity[DEVICE_IDENTITY_SIZE];
	struct label label; /* as it was, for another thread */
	struct member *member;
	bool joined, grows;

	/* In blocks of the device. */
	uint64_t next, single_until;
	unsigned int unreadable;
};

static void call_ended(struct io *io, int result)
{
	struct member_change *change = io->context;

	change->busy = false;
	change->result = result;
}

static int start_call(struct cache_job *job, int (*call)(struct io *io))
{
	struct member_change *change = job->cache->member_change;

	change->busy = true;
	io_start_call(job->cache->queue, &change->io, call, call_ended, change);
	return STEP_NEXT;
}

/* The host's records must not name a device that is free to be formatted. */
static void follow_identity(struct cache *cache)
{
	const struct mirror *mirror = &cache->mirror;
	struct volume *volume;

	if (mirror_find(mirror, NULL, cache->identity) >= 0)
		return;
	memcpy(cache->identity, mirror->label.members[!mirror_is_current(mirror, 0)].identity,
	       sizeof(cache->identity));
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link)
		registration_renew(volume);
}

static int end(struct cache_job *job, int result)
{
	struct mirror *mirror = &job->cache->mirror;
	struct member_change *change = job->cache->member_change;

	if (result && change->joined && change->grows && !mirror_is_whole(mirror))
		mirror_forget(mirror, change->index);
	else if (result && change->joined && mirror->members[change->index])
		mirror_expel(mirror, change->index, HEALTH_STALE, "has not been rebuilt");
	follow_identity(job->cache);
	member_close(change->member);
	free(change);
	job->cache->member_change = NULL;
	job->cache->stats.mirror.rebuild_blocks = 0;
	job->cache->stats.mirror.rebuilt_blocks = 0;
	return result;
}

static int await_call(struct cache_job *job)
{
	const struct member_change *change = job->cache->member_change;

	if (change->busy)
		return STEP_AGAIN;
	return change->result ? end(job, change->result) : STEP_NEXT;
}

/* Blocks. */
static int identify(struct io *io)
{
	struct member_change *change = io->context;
	const struct cache_job *job = change->job;
	struct io_queue *queue = job->cache->queue;

	if (job->new_member)
		queue->operations->identify(queue, job->new_member, change->identity, NULL);
	if (job->old_member)
		queue->operations->identify(queue, job->old_member, change->old_identity, NULL);
	return 0;
}

static int begin(struct cache_job *job)
{
	struct cache *cache = job->cache;
	const char *path = job->kind == CACHE_JOB_ADD_MEMBER ? job->new_member : job->old_member;
	int result = path ? label_check_path(path, &job->error)
			  : error_set(&job->error, -EINVAL, "no member is named");

	if (!result)
		result = label_check_path(cache->path, &job->error);
	if (!result)
		result = job_check_ssd(job);
	if (result)
		return result;
	/* The cache's own rebuilding gives way to the operator. */
	if (cache->member_change && cache->member_change->job == &cache->rebuild_job) {
		cache->rebuild_job.discard = true;
		return STEP_AGAIN;
	}
	if (cache->member_change)
		return error_set(
			&job->error, -EBUSY,
			"the members of %s are being changed already; wait for that to end",
			cache->path);
	cache->member_change = calloc(1, sizeof(*cache->member_change));
	if (!cache->member_change)
		return error_set(&job->error, -ENOMEM, "no memory to change %s", cache->path);
	cache->member_change->job = job;
	return start_call(job, identify);
}

static int find_member(const struct cache *cache, const char *path, const char *identity)
{
	return mirror_find(&cache->mirror, path, *identity ? identity : NULL);
}

static int check_dispensable(struct cache_job *job, unsigned int index)
{
	const struct mirror *mirror = &job->cache->mirror;

	if (mirror_is_current(mirror, !index))
		return 0;
	return error_set(&job->error, -EBUSY,
			 "%s is the only member that has the cache; add another first",
			 mirror->label.members[index].path);
}

static int find_old_member(struct cache_job *job)
{
	struct member_change *change = job->cache->member_change;
	const struct mirror *mirror = &job->cache->mirror;
	int index = find_member(job->cache, job->old_member, change->old_identity);

	if (index < 0 && !strcmp(job->old_member, CACHE_MISSING_MEMBER) &&
	    mirror_is_degraded(mirror))
		index = mirror_is_current(mirror, 0);
	if (index < 0)
		return error_set(&job->error, -ENOENT,
				 "%s is not a member of %s; 'dssadm stats' lists them",
				 job->old_member, job->cache->path);
	change->index = index;
	return check_dispensable(job, index);
}

static int find_place(struct cache_job *job)
{
	struct cache *cache = job->cache;
	struct member_change *change = cache->member_change;
	int same = *change->identity ? mirror_find(&cache->mirror, NULL, change->identity) : -1;

	if (same >= 0 && cache->mirror.members[same])
		return error_set(&job->error, -EEXIST, "%s is a member of %s already",
				 job->new_member, cache->path);
	if (*change->identity && volume_by_field(cache, RECORD_IDENTITY, change->identity))
		return error_set(&job->error, -EINVAL, "%s is one of the disks of %s; name an SSD",
				 job->new_member, cache->path);
	if (job->old_member)
		return find_old_member(job);
	if (mirror_is_whole(&cache->mirror))
		return error_set(&job->error, -EEXIST,
				 "%s has two members already; use 'dssadm mirror replace'",
				 cache->path);
	change->index = mirror_is_current(&cache->mirror, 0);
	return 0;
}

/* Blocks. A device that is refused is left as it was. */
static int check_device(struct member_change *change)
{
	struct cache_job *job = change->job;
	struct device_open_options options = { .lock_wait_ms = LOCK_WAIT_MS };
	struct member *member;
	struct host_record home;

	if (!job->cache->options.queue &&
	    host_check_uncached(job->new_member, NULL, NULL, &home, NULL))
		return error_set(
			&job->error, -EEXIST,
			"%s is taken for a disk with dirty data in the cache %s; name an SSD, or use --force to overwrite it",
			job->new_member, home.cache_path);

	int result =
		member_open(&member, job->cache->queue, job->new_member, &options, &job->error);

	if (result)
		return result == -ENOENT ? 0 : result;
	result = member_check_unused(member, &change->label, &job->error);
	member_close(member);
	return result;
}

/* Blocks. */
static int prepare_device(struct io *io)
{
	struct member_change *change = io->context;
	struct cache_job *job = change->job;
	const char *path = job->new_member;
	uint64_t size = job->cache->superblock.geometry.size;
	/* A mistyped device's name must not become a file in memory. */
	struct device_open_options options = { .lock_wait_ms = LOCK_WAIT_MS,
					       .grow_to = strncmp(path, "/dev/", 5) ? size : 0,
					       .reserve = true };
	int result = job->force ? 0 : check_device(change);

	if (!result)
		result = member_open(&change->member, job->cache->queue, path, &options,
				     &job->error);
	if (result)
		return result;
	if (change->member->device.size < size)
		return error_set(&job->error, -ERANGE,
				 "%s has only %" PRIu64 " bytes, and the cache needs %" PRIu64
				 "; use a larger device",
				 path, change->member->device.size, size);
	result = member_wipe(change->member);
	if (result)
		return error_set(&job->error, result, "cannot write to %s: %s", path,
				 strerror(-result));
	return 0;
}

static int start_preparing(struct cache_job *job)
{
	int result = find_place(job);

	if (result)
		return end(job, result);
	job->cache->member_change->label = job->cache->mirror.label;
	return start_call(job, prepare_device);
}

/* Blocks. Unless it is erased, a former member would name the cache, and could be chosen. */
static int erase_former(struct io *io)
{
	struct member_change *change = io->context;
	const struct label_member *former = &change->label.members[change->index];
	struct device_open_options options = { .lock_wait_ms = LOCK_WAIT_MS };
	struct member *member;

	if (member_open(&member, change->job->cache->queue, former->path, &options, NULL))
		return 0;
	if (!strcmp(member->identity, former->identity))
		member_wipe(member);
	member_close(member);
	return 0;
}

static int await_labels(struct cache_job *job)
{
	const struct mirror *mirror = &job->cache->mirror;

	if (!mirror_is_settled(mirror))
		return STEP_AGAIN;
	if (mirror->label_error)
		cache_fail(job->cache, mirror->label_error);
	return job_check_ssd(job) ? end(job, -EIO) : STEP_NEXT;
}

/* One that has failed is left alone: it may hang. */
static int start_erasing(struct cache_job *job)
{
	const struct member_change *change = job->cache->member_change;

	if (change->label.members[change->index].state != MEMBER_CURRENT)
		return STEP_NEXT;
	return start_call(job, erase_former);
}

static int join(struct cache_job *job)
{
	struct cache *cache = job->cache;
	struct member_change *change = cache->member_change;
	const struct geometry *geometry = &cache->superblock.geometry;
	int result = check_dispensable(job, change->index);

	if (result)
		return end(job, result);
	change->label = cache->mirror.label;
	change->grows = !mirror_has_two(&cache->mirror);
	cache_log(cache, "copying the cache to %s", job->new_member);
	mirror_join(&cache->mirror, change->index, change->member);
	change->member = NULL;
	change->joined = true;
	change->next = JOURNAL_OFFSET / CACHE_BLOCK_SIZE;
	job->total = job->remaining = geometry->size / CACHE_BLOCK_SIZE - change->next;
	cache->stats.mirror.rebuild_blocks = job->total;
	return STEP_NEXT;
}

/* After the label, since a device that is marked and has none is refused. */
static int mark_superblock(struct cache_job *job)
{
	job->cache->superblock.mirrored = true;
	return job_request_save(job);
}

static int await_save(struct cache_job *job)
{
	int result = job_await_save(job);

	return result && result != STEP_AGAIN ? end(job, result) : result;
}

static int check_progress(struct cache_job *job)
{
	const struct cache *cache = job->cache;
	const struct member_change *change = cache->member_change;

	if (!cache->mirror.members[change->index])
		return error_set(&job->error, -EIO, "%s has failed; use another device",
				 job->new_member);
	if (change->unreadable > MOST_UNREADABLE)
		return error_set(
			&job->error, -EIO,
			"too much of %s cannot be read; run 'dssadm flush %s', and replace it",
			cache->mirror.label.members[!change->index].path, cache->path);
	if (cache->closing || job->discard)
		return error_set(&job->error, -ECANCELED, "the copy to %s was stopped",
				 job->new_member);
	return job_check_ssd(job);
}

/* A free slot needs no copy: whatever fills it later is written to both members. */
static bool is_needed(const struct cache *cache, uint64_t block)
{
	const struct geometry *geometry = &cache->superblock.geometry;
	uint64_t slot = block - geometry->data_offset / CACHE_BLOCK_SIZE;

	return slot >= geometry->slots ||
	       (slot < cache->map.touched && entry_is_live(cache_entry(cache, slot)));
}

static void chunk_copied(struct io *io, int result)
{
	struct member_change *change = io->context;
	uint64_t count = io->length / CACHE_BLOCK_SIZE;

	change->busy = false;
	if (result && count > 1) {
		change->single_until = change->next + count;
		return;
	}
	/* For want of memory, nothing was written; so it is tried again. */
	change->next += result == -ENOMEM ? 0 : count;
	change->unreadable += result != 0;
}

static int copy(struct cache_job *job)
{
	struct cache *cache = job->cache;
	struct member_change *change = cache->member_change;
	uint64_t end_block = cache->superblock.geometry.size / CACHE_BLOCK_SIZE;
	uint64_t look_until = MIN(end_block, change->next + (uint64_t)64 * CHUNK_BLOCKS);

	if (change->busy)
		return STEP_AGAIN;

	int result = check_progress(job);

	if (result)
		return end(job, result);
	while (change->next < look_until && !is_needed(cache, change->next))
		change->next++;
	job->remaining = end_block - change->next;
	cache->stats.mirror.rebuilt_blocks = job->total - job->remaining;
	if (change->next == look_until) {
		cache_wake(cache);
		return job->remaining ? STEP_AGAIN : STEP_NEXT;
	}

	uint64_t count =
		change->next < change->single_until ? 1 : MIN(job->remaining, CHUNK_BLOCKS);

	change->busy = true;
	change->io = (struct io){ .device = &cache->ssd,
				  .operation = IO_READ,
				  .offset = change->next * CACHE_BLOCK_SIZE,
				  .length = count * CACHE_BLOCK_SIZE,
				  .done = chunk_copied,
				  .context = change };
	mirror_start_copying(&change->io);
	return STEP_AGAIN;
}

static int promote(struct cache_job *job)
{
	int result = check_progress(job);

	if (result)
		return end(job, result);
	mirror_promote(&job->cache->mirror, job->cache->member_change->index);
	return STEP_NEXT;
}

static int end_adding(struct cache_job *job)
{
	struct cache *cache = job->cache;
	const struct member_change *change = cache->member_change;

	if (!cache->mirror.members[change->index])
		return end(job, check_progress(job));
	if (change->unreadable)
		cache_log(cache, "%u blocks could not be read for the copy; run 'dssadm check %s'",
			  change->unreadable, cache->path);
	cache_log(cache, "the mirror is whole: %s has everything", job->new_member);
	return end(job, 0);
}

/*
 * A power cut could bring back a block whose slot was passed over as free, until the journal
 * durably has its end: hence the barrier. The save after it flushes the copy.
 */
const job_step add_member_steps[] = {
	begin,
	await_call,
	start_preparing,
	await_call,
	join,
	await_labels,
	mark_superblock,
	await_save,
	start_erasing,
	await_call,
	copy,
	job_request_barrier,
	job_await_barrier,
	job_request_save,
	await_save,
	promote,
	await_labels,
	end_adding,
	NULL,
};

static int forget(struct cache_job *job)
{
	struct member_change *change = job->cache->member_change;
	int result = find_old_member(job);

	if (result)
		return end(job, result);
	change->label = job->cache->mirror.label;
	mirror_forget(&job->cache->mirror, change->index);
	cache_log(job->cache, "%s is removed; the cache is no longer mirrored", job->old_member);
	return STEP_NEXT;
}

static int end_removing(struct cache_job *job)
{
	return end(job, 0);
}

const job_step remove_member_steps[] = {
	begin, await_call, forget, await_labels, start_erasing, await_call, end_removing, NULL,
};

static void rebuilt(struct cache_job *job, int result)
{
	if (result && result != -ECANCELED)
		cache_log(job->cache, "cannot rebuild the mirror: %s", job->error.message);
}

void member_rebuild_stale(struct cache *cache)
{
	const struct mirror *mirror = &cache->mirror;
	unsigned int index = mirror_is_current(mirror, 0);

	if (!mirror_is_degraded(mirror) || mirror->absences[index] != HEALTH_STALE)
		return;
	memcpy(cache->rebuild_path, mirror->label.members[index].path, LABEL_PATH_SIZE);
	cache->rebuild_job = (struct cache_job){ .kind = CACHE_JOB_ADD_MEMBER,
						 .new_member = cache->rebuild_path,
						 .done = rebuilt };
	cache_start_job(cache, &cache->rebuild_job);
}
