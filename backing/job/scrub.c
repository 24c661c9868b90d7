/* Reads the slots in order, a chunk at a time, beside the requests. */
#include <stdlib.h>
#include <sys/param.h>

#include "backing/block/blocks.h"
#include "backing/job/job.h"

struct scrub {
	struct io io;

	enum {
		SCRUB_CHOOSE,
		SCRUB_AWAIT_DATA, /* of writes that are still on their way to these slots */
		SCRUB_READ,
		SCRUB_VERIFY,
	} stage;
	uint32_t first, count, verified;
	uint32_t single_until; /* a read failed, so slots are read one by one up to here */
	bool unreadable;
	uint64_t sequence;
	_Alignas(CACHE_BLOCK_SIZE) uint8_t data[];
};

static int begin(struct cache_job *job)
{
	if (job->cache->scrub)
		return error_set(&job->error, -EBUSY, "%s is being checked already",
				 job->cache->path);

	struct scrub *scrub = io_allocate(sizeof(*scrub) + WATCHED_SLOTS * CACHE_BLOCK_SIZE);

	if (!scrub)
		return error_set(&job->error, -ENOMEM, "no memory to check %s", job->cache->path);
	*scrub = (struct scrub){ .stage = SCRUB_CHOOSE };
	job->cache->scrub = scrub;
	job->total = job->cache->map.touched;
	return STEP_NEXT;
}

static void choose(struct cache *cache, struct scrub *scrub, uint32_t end)
{
	uint32_t first = scrub->first;
	uint32_t limit = first < scrub->single_until ? 1 : MIN(end - first, WATCHED_SLOTS);

	scrub->count = blocks_watch(cache, first, limit);
	if (!scrub->count) {
		scrub->first += limit;
		return;
	}
	scrub->sequence = cache->journal.last_with_deltas;
	scrub->stage = SCRUB_AWAIT_DATA;
}

static void chunk_read(struct io *io, int result)
{
	struct cache *cache = io->context;
	struct scrub *scrub = cache->scrub;

	scrub->unreadable = result != 0;
	scrub->verified = 0;
	scrub->stage = SCRUB_VERIFY;
	if (result && scrub->count > 1) {
		scrub->single_until = scrub->first + scrub->count;
		scrub->stage = SCRUB_CHOOSE;
	}
}

static void read_chunk(struct cache *cache, struct scrub *scrub)
{
	scrub->stage = SCRUB_READ;
	scrub->io = (struct io){
		.device = &cache->ssd,
		.operation = IO_READ,
		.offset = geometry_slot_offset(&cache->superblock.geometry, scrub->first),
		.length = (uint64_t)scrub->count * CACHE_BLOCK_SIZE,
		.buffer = scrub->data,
		.done = chunk_read,
		.context = cache,
	};
	if (mirror_is_whole(&cache->mirror))
		mirror_start_mending(&scrub->io);
	else
		io_start(&scrub->io);
}

/* On the operator's word: a block that is all lost goes back to the disk's, and the rest to zeros.
 */
static bool give_up(struct cache *cache, uint32_t slot)
{
	const struct entry *entry = cache_entry(cache, slot);

	if (!blocks_can_change(cache) ||
	    task_find_disk_owner(entry_volume(cache, entry), key_block(entry->key), 1))
		return false;
	if (entry->lost == ALL_SECTORS)
		blocks_drop(cache, slot, POLICY_DISCARDED);
	else
		blocks_accept(cache, slot);
	return true;
}

static bool verify(struct cache *cache, const struct cache_job *job, uint32_t index)
{
	const struct scrub *scrub = cache->scrub;
	uint32_t slot = scrub->first + index;
	const struct entry *entry = cache_entry(cache, slot);

	if (!cache->watch.unchanged[index] || !entry_is_live(entry))
		return true;

	uint32_t checksum = block_checksum(cache->journal.seed, entry->key,
					   scrub->data + (size_t)index * CACHE_BLOCK_SIZE);

	if (!blocks_note_checksum(cache, slot, !scrub->unreadable && checksum == entry->checksum))
		return false;
	return !job->discard || entry->state != BLOCK_DAMAGED || give_up(cache, slot);
}

static int end(struct cache_job *job)
{

	free(job->cache->scrub);
	job->cache->scrub = NULL;
	if (job->remaining && !job->cache->failed)
		return error_set(&job->error, -ECANCELED, "%s was closed meanwhile",
				 job->cache->path);
	for (int number = 0; job->discard && number < CACHE_MAX_VOLUMES; number++)
		if (job->cache->volumes[number])
			disk_flush_accept_loss(&job->cache->volumes[number]->flush);
	return job_check_ssd(job);
}

static int check_slots(struct cache_job *job)
{
	struct scrub *scrub = job->cache->scrub;

	job->remaining = job->total - scrub->first;
	if (scrub->stage == SCRUB_READ)
		return STEP_AGAIN;
	if (!job->remaining || job->cache->failed || job->cache->closing)
		return end(job);
	if (scrub->stage == SCRUB_CHOOSE)
		choose(job->cache, scrub, job->total);
	if (scrub->stage == SCRUB_AWAIT_DATA &&
	    journal_await_completed(&job->cache->journal, scrub->sequence))
		read_chunk(job->cache, scrub);
	if (scrub->stage == SCRUB_VERIFY) {
		for (; scrub->verified < scrub->count; scrub->verified++)
			if (!verify(job->cache, job, scrub->verified))
				return STEP_AGAIN;
		scrub->first += scrub->count;
		scrub->stage = SCRUB_CHOOSE;
	}
	if (scrub->stage == SCRUB_CHOOSE)
		cache_wake(job->cache);
	return STEP_AGAIN;
}

/*
 * The metadata is read only on opening, so a member could lose it unnoticed, and be trusted alone
 * after this check. Memory has all of it, so it is written again: labels, superblock and journal.
 */
static bool renews_metadata(const struct cache *cache)
{
	return mirror_is_whole(&cache->mirror) && !cache->options.read_only && !cache->failed;
}

static int start_renewing(struct cache_job *job)
{
	struct cache *cache = job->cache;

	if (!renews_metadata(cache))
		return STEP_NEXT;
	mirror_renew_labels(&cache->mirror);
	job->barrier = cache->journal.open + cache->superblock.geometry.journal_pages;
	return job_request_save(job);
}

static int await_renewal(struct cache_job *job)
{
	struct cache *cache = job->cache;

	if (!renews_metadata(cache))
		return job_check_ssd(job);
	if (cache->closing)
		return error_set(&job->error, -ECANCELED, "%s was closed meanwhile", cache->path);
	if (!journal_await_swept(&cache->journal, job->barrier) ||
	    !mirror_is_settled(&cache->mirror))
		return STEP_AGAIN;
	return job_await_save(job);
}

const job_step scrub_steps[] = {
	begin, check_slots, start_renewing, await_renewal, job_request_barrier, job_await_barrier,
	NULL,
};
