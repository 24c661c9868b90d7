#include <string.h>

#include "backing/blocks.h"
#include "backing/request/transfer.h"
#include "backing/room.h"

#define RUN_BLOCKS 256
#define BLOCKS_IN_FLIGHT 512
#define RUNS_ALONE 8
#define RUNS_FOR_WRITERS 4
/* A host that has just read from the disk is likely to do so again. */
#define READER_GRACE_NS (5 * NS_PER_MS)
#define RETRY_NS (5 * NS_PER_SECOND)

bool cleaner_may_run(const struct volume *volume)
{
	return (volume->state == VOLUME_CACHED || volume->state == VOLUME_FROZEN) &&
	       !volume->read_only;
}

bool cleaner_is_idle(const struct cleaner *cleaner)
{
	return !cleaner->batch.blocks;
}

static void set_disk_error(struct volume *volume, int error)
{
	if (error && !volume->disk_error)
		cache_log(volume->cache,
			  "cannot write to %s: %s; its dirty blocks stay in the cache",
			  volume_path(volume), strerror(-error));
	else if (!error && volume->disk_error)
		cache_log(volume->cache, "%s takes writes again", volume_path(volume));
	volume->disk_error = error;
}

void cleaner_stall(struct volume *volume, int error)
{
	set_disk_error(volume, error);
	volume->cleaner.stalls++;
	volume->cleaner.retry_ns = volume->cache->now_ns + RETRY_NS;
	volume->cache->again = true;
}

/* A run: neighbouring blocks of the batch, on their way from the SSD to the disk. */

static struct entry *queued_entry(const struct task *run, uint32_t index)
{
	struct entry *entry = cache_entry(run->volume->cache, run->blocks[index].slot);

	return entry->mark == MARK_QUEUED && entry->key == task_key(run, index) ? entry : NULL;
}

static int read_run(struct task *run)
{
	for (uint32_t i = 0; i < run->count; i++) {
		struct task_block *block = &run->blocks[i];

		if (block->plan != PLAN_VERIFY)
			continue;
		if (queued_entry(run, i) &&
		    !blocks_judge(run->volume->cache, block->slot, transfer_is_intact(run, i)))
			return STEP_AGAIN;
		block->plan = PLAN_DIRECT;
	}
	return transfer_read_slots(run) ? STEP_AGAIN : STEP_NEXT;
}

static int write_run(struct task *run)
{
	/* A host's write is on its way to the same place, and is newer. */
	bool overtaken = task_find_disk_owner(run->volume, run->first, run->count);

	for (uint32_t i = 0; i < run->count; i++)
		if (overtaken || !queued_entry(run, i))
			run->blocks[i].plan = PLAN_NONE;
	if (overtaken)
		return STEP_LAST;
	task_own_disk(run);
	transfer_write_disk(run);
	return STEP_NEXT;
}

static void finish_run(struct task *run)
{
	struct volume *volume = run->volume;
	struct cleaner *cleaner = &volume->cleaner;

	for (uint32_t i = 0; i < run->count; i++) {
		struct entry *entry = queued_entry(run, i);

		if (!entry)
			continue;
		entry->mark = MARK_NONE;
		if (run->blocks[i].plan != PLAN_DIRECT || run->blocks[i].failed)
			continue;
		settler_add(volume, run->blocks[i].slot);
		cleaner->written++;
		if (entry->state == BLOCK_LEAVING) {
			cleaner->unflushed_victims++;
			room_credit(volume->cache);
		}
	}
	if (run->result)
		cleaner->error = run->result;
	cleaner->runs--;
	cleaner->run_blocks -= run->count;
	volume->cache->again = true;
}

static const task_step run_steps[] = { read_run, write_run, NULL };

static bool start_run(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	const uint64_t *blocks = cleaner->batch.blocks + cleaner->next;
	uint32_t slots[RUN_BLOCKS];
	uint32_t count = 0;

	while (count < RUN_BLOCKS && cleaner->next + count < cleaner->batch.count &&
	       blocks[count] == blocks[0] + count &&
	       (slots[count] = batch_slot(volume, cleaner->next + count)) != NO_SLOT)
		count++;
	if (!count) {
		cleaner->next++;
		return true;
	}

	struct task *run = task_create_with_data(volume, blocks[0] * CACHE_BLOCK_SIZE,
						 (uint64_t)count * CACHE_BLOCK_SIZE, NULL);

	if (!run)
		return false;
	for (uint32_t i = 0; i < count; i++)
		transfer_plan_slot(run, i, slots[i]);
	cleaner->next += count;
	cleaner->runs++;
	cleaner->run_blocks += count;
	cleaner->may_trickle = false;
	run->finish = finish_run;
	task_start(run, run_steps);
	return true;
}

/* Batches */

static unsigned int run_limit(const struct volume *volume)
{
	const struct cache *cache = volume->cache;

	if (!volume->disk_reads && cache->now_ns - volume->disk_read_ns >= READER_GRACE_NS)
		return RUNS_ALONE;
	if (volume->leaving && room_is_short(cache))
		return RUNS_FOR_WRITERS;
	return volume->draining || cache->failed || volume->cleaner.may_trickle;
}

static void begin_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	struct cache *cache = volume->cache;
	bool due = cleaner->due;

	/* While a flush is out, a search would mostly meet the blocks that wait for it. */
	if (!cleaner_may_run(volume) || cache->now_ns < cleaner->retry_ns ||
	    (!due && !rounds_idle(&volume->settler.flushes)))
		return;
	cleaner->due = false;
	batch_choose(volume, due);
	/* Else a power cut could bring back an older, "clean" version that the disk no longer has.
	 */
	cleaner->barrier = cache->journal.last_with_deltas;
}

static void end_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;

	if (cleaner->error && !cleaner->written)
		cleaner_stall(volume, cleaner->error);
	else if (cleaner->error || cleaner->written)
		set_disk_error(volume, cleaner->error);
	if (cleaner->written)
		settler_request(&volume->settler);
	batch_clear(&cleaner->batch);
	cleaner->next = 0;
	cleaner->written = 0;
	cleaner->unflushed_victims = 0;
	cleaner->error = 0;
	volume->cache->again = true;
}

static void write_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	struct batch *batch = &cleaner->batch;

	if (!cleaner_may_run(volume) || (!batch->urgent && batch_is_urgent(volume)))
		batch_truncate(volume, cleaner->next);
	if (cleaner->unflushed_victims > cache_leaving_limit(volume->cache) / 4) {
		cleaner->unflushed_victims = 0;
		settler_request(&volume->settler);
	}
	if (volume_await_barrier(volume, cleaner->barrier))
		while (cleaner->next < batch->count && cleaner->runs < run_limit(volume) &&
		       cleaner->run_blocks < BLOCKS_IN_FLIGHT && start_run(volume))
			;
}

void cleaner_tick(struct cleaner *cleaner)
{
	cleaner->due = true;
	cleaner->may_trickle = true;
}

void cleaner_advance(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;

	if (!cleaner->batch.blocks && volume->dirty > volume->lost)
		begin_batch(volume);
	else if (!cleaner->batch.blocks && cleaner->due &&
		 volume->cache->now_ns >= cleaner->retry_ns)
		set_disk_error(volume, 0);
	if (!cleaner->batch.blocks)
		return;
	write_batch(volume);
	if (cleaner->next == cleaner->batch.count && !cleaner->runs)
		end_batch(volume);
}
