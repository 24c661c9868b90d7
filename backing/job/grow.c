#include <inttypes.h>
#include <string.h>

#include "backing/block/blocks.h"
#include "backing/volume/volume.h"
#include "backing/job/job.h"

int job_check_size(const struct volume_record *record, uint64_t size, const char *path,
		   struct error *error)
{
	if (size < record->size)
		return error_set(error, -ERANGE,
				 "%s has shrunk from %" PRIu64 " to %" PRIu64
				 " bytes; restore its size, or detach it first",
				 path, record->size, size);
	if (!size)
		return error_set(error, -ERANGE, "%s is empty; give it a size first", path);
	if (size > (uint64_t)CACHE_BLOCK_SIZE << TAG_BLOCK_BITS)
		return error_set(error, -EFBIG, "%s is larger than the limit of 1 PiB", path);
	return 0;
}

static bool is_in_use(const struct volume *volume, uint64_t block)
{
	const struct task *task;

	if (volume->state == VOLUME_STARTING)
		return false;
	TAILQ_FOREACH(task, &volume->tasks, lock_link)
		if (task_overlaps(task, block, 1))
			return true;
	return task_find_disk_owner(volume, block, 1);
}

/* A short last block is cached with zeros after it, which must not reach a disk that has grown. */
uint32_t job_find_dirty_tail(const struct volume *volume)
{
	uint64_t size = volume->record->size;
	uint32_t slot =
		size % CACHE_BLOCK_SIZE ? blocks_find(volume, size / CACHE_BLOCK_SIZE) : NO_SLOT;

	if (slot == NO_SLOT || device_usable_size(&volume->disk) <= size)
		return NO_SLOT;
	return entry_is_dirty(cache_entry(volume->cache, slot)) ? slot : NO_SLOT;
}

/* Nor may those zeros be served. */
int job_take_up_size(struct cache_job *job)
{
	struct volume *volume = job->volume;
	uint64_t block = volume->grown_from / CACHE_BLOCK_SIZE;

	if (volume->grown_from % CACHE_BLOCK_SIZE && volume->grown_from != volume->record->size) {
		uint32_t slot = blocks_find(volume, block);

		if (is_in_use(volume, block))
			return STEP_AGAIN;
		if (slot != NO_SLOT && entry_is_dirty(cache_entry(job->cache, slot)))
			blocks_revoke(job->cache, slot);
		else if (slot != NO_SLOT && !blocks_try_discard(job->cache, slot))
			return STEP_AGAIN;
	}
	volume_take_recorded_size(volume);
	return STEP_NEXT;
}

static int measure_disk(struct cache_job *job)
{
	struct volume *volume = job->volume;
	const char *path = volume_path(volume);

	if (volume->state == VOLUME_ABSENT || volume->state == VOLUME_REFUSED)
		return error_set(&job->error, -ENODEV, "%s is not being served; attach it", path);

	int result = volume->disk.queue->operations->refresh(&volume->disk);

	if (result)
		return error_set(&job->error, result, "cannot size %s: %s", path,
				 strerror(-result));
	writable_tick(volume);
	job->stalls = volume->cleaner.stalls;
	return job_check_size(volume->record, device_usable_size(&volume->disk), path, &job->error);
}

/* Writes go through from here on, so the block stays clean until the new size is in force. */
static int clean_tail(struct cache_job *job)
{
	struct volume *volume = job->volume;
	uint32_t slot = job_find_dirty_tail(volume);

	volume->draining = volume->size % CACHE_BLOCK_SIZE != 0;
	if (slot == NO_SLOT)
		return STEP_NEXT;

	const struct entry *entry = cache_entry(job->cache, slot);

	if (entry->lost || !cleaner_may_run(volume) || volume->cleaner.stalls != job->stalls ||
	    cleaner_is_stuck(volume))
		return error_set(
			&job->error, -EIO,
			"%s keeps its old size, as its last block cannot be written back; see what 'dssadm flush' says, then 'dssadm grow' it",
			volume_path(volume));
	if (entry->state == BLOCK_DIRTY) {
		blocks_evict_dirty(job->cache, slot);
		cleaner_retry_now(&volume->cleaner);
		cache_wake(job->cache);
	}
	return STEP_AGAIN;
}

static int record_size(struct cache_job *job)
{
	struct volume *volume = job->volume;

	volume->grown_from = volume->size;
	volume->record->size = device_usable_size(&volume->disk);
	return STEP_NEXT;
}

/* A volume that is served without the cache does not depend on its record. */
static int await_record(struct cache_job *job)
{
	return job->volume->state == VOLUME_UNCACHED ? STEP_NEXT : job_await_save(job);
}

const job_step grow_steps[] = {
	job_await_attachment, measure_disk, clean_tail,	      job_request_barrier,
	job_await_barrier,    record_size,  job_request_save, await_record,
	job_take_up_size,     NULL,
};
