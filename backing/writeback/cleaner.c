
#include <sys/param.h>

#include "backing/block/blocks.h"
#include "backing/task/transfer.h"

#define RUN_BLOCKS 256
#define BLOCKS_IN_FLIGHT 512
#define RUNS_ALONE 8
#define RUNS_FOR_WRITERS 4
#define MOST_RUNS 64
/* A host that has just read from the disk is likely to do so again. */
#define READER_GRACE_NS (5 * NS_PER_MS)
/* A disk can take seconds over a bad sector, so retries get one part in this many of its time. */
#define RETRY_SHARE 10
#define LONGEST_RETRY_NS (300 * NS_PER_SECOND)

/* A run: neighbouring blocks of the batch, on their way from the SSD to the disk. */

static struct entry *queued_entry(const struct task *run, uint32_t index)
{
	struct entry *entry = cache_entry(run->volume->cache, run->blocks[index].slot);

	return entry->mark == MARK_QUEUED && entry->key == task_key(run, index) ? entry : NULL;
}

/* Leaves each block that is still queued in `data`, and checked against its checksum. */
static int read_run(struct task *run)
{
	for (uint32_t i = 0; i < run->count; i++) {
		struct task_block *block = &run->blocks[i];

		if (block->plan != PLAN_VERIFY)
			continue;
		if (queued_entry(run, i) && !blocks_note_checksum(run->volume->cache, block->slot,
								  transfer_is_intact(run, i)))
			return STEP_AGAIN;
		block->plan = PLAN_WRITE_DISK;
	}
	return transfer_read_slots(run) ? STEP_AGAIN : STEP_NEXT;
}

/*
 * Needs the batch's barrier to be durable (invariant 3). Writes the blocks that are still queued.
 */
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

/* One bad sector must not keep its neighbours dirty, so after an error each block goes alone. */
static int rewrite_run(struct task *run)
{
	if (!run->result || run->count == 1)
		return STEP_LAST;
	for (uint32_t i = 0; i < run->count; i++) {
		struct task_block *block = &run->blocks[i];

		if (block->plan == PLAN_WRITE_DISK && !block->failed)
			block->plan = PLAN_STORED;
		block->alone = block->failed;
		block->failed = false;
	}
	transfer_write_disk(run);
	return STEP_NEXT;
}

/* Leaves what was written waiting for a flush (invariant 4), and what was refused set aside. */
static void finish_run(struct task *run)
{
	struct volume *volume = run->volume;
	struct cleaner *cleaner = &volume->cleaner;

	for (uint32_t i = 0; i < run->count; i++) {
		struct entry *entry = queued_entry(run, i);

		if (!entry)
			continue;

		const struct task_block *block = &run->blocks[i];
		bool sent = block->plan == PLAN_WRITE_DISK || block->plan == PLAN_STORED;

		if (sent && block->failed && batch_refuse(&cleaner->batch, run->first + i)) {
			cleaner->write_error = run->result;
			continue;
		}
		blocks_set_mark(entry, MARK_NONE);
		if (!sent || block->failed || task_is_in_doubt(run))
			continue;
		disk_flush_add(volume, run->blocks[i].slot);
		cleaner->written++;
		if (entry->state == BLOCK_LEAVING) {
			cleaner->unflushed_victims++;
			throttle_credit(volume->cache);
		}
	}
	cleaner->runs--;
	cleaner->run_blocks -= run->count;
	cache_wake(volume->cache);
}

static const task_step run_steps[] = { read_run, write_run, rewrite_run, NULL };

static bool start_run(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	const uint64_t *blocks = cleaner->batch.blocks + cleaner->next;
	uint32_t slots[RUN_BLOCKS];
	uint32_t count = 0;

	while (count < RUN_BLOCKS && cleaner->next + count < cleaner->batch.count &&
	       blocks[count] == blocks[0] + count &&
	       (slots[count] = batch_queued_slot(volume, blocks[count])) != NO_SLOT)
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
	cleaner->budget -= (double)count * CACHE_BLOCK_SIZE;
	run->finish = finish_run;
	task_start(run, run_steps);
	return true;
}

/* Batches */

static bool writers_wait(const struct volume *volume)
{
	const struct cache *cache = volume->cache;

	return cache->throttle.at_limit ||
	       (volume->blocks.leaving > volume->cleaner.batch.refused.count &&
		(volume->blocks.parked || throttle_is_active(cache)));
}

/* How many runs may be under way. */
static unsigned int run_limit(const struct volume *volume)
{
	const struct cache *cache = volume->cache;
	const struct cleaner *cleaner = &volume->cleaner;
	unsigned int in_flight = volume->disk.stats.in_flight;
	unsigned int others = MAX(in_flight - MIN(cleaner->runs, in_flight), volume->load.reads);

	/* Somebody waits for the end, so the cleaner takes two places in the queue to a host's one.
	 */
	if (volume->draining || cache->failed || cache_is_draining(cache))
		return MIN(MAX(2 * others, RUNS_ALONE), MOST_RUNS);
	if (cache->superblock.settings.clean_rate && cleaner->budget <= 0 && !writers_wait(volume))
		return 0;
	if (!volume->load.reads && cache->now_ns - volume->load.read_ns >= READER_GRACE_NS)
		return RUNS_ALONE;
	if (writers_wait(volume) || batch_has_aged(volume, 1))
		return RUNS_FOR_WRITERS;
	return cleaner->may_trickle;
}

/* A flush job tries each block once, so that it ends. */
static bool should_retry(const struct volume *volume)
{
	const struct cleaner *cleaner = &volume->cleaner;

	return cleaner->batch.refused.count &&
	       (!cleaner->retry_ns ||
		(!volume->draining && volume->cache->now_ns >= cleaner->retry_ns));
}

static void begin_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	struct cache *cache = volume->cache;
	bool due = cleaner->due;

	/* While a flush is out, a search would mostly meet the blocks that wait for it. */
	if (!cleaner_may_run(volume) ||
	    (volume->flush.error && cache->now_ns < cleaner->retry_ns) ||
	    (!due && !rounds_idle(&volume->flush.flushes)))
		return;
	cleaner->due = false;
	if (should_retry(volume)) {
		cleaner->retrying_ns = cache->now_ns;
		batch_choose_refused(&cleaner->batch);
	} else if (cleaner->batch.refused.count < MAX_REFUSED) {
		if (!cleaner->batch.refused.count)
			cleaner->retry_ns = cache->now_ns;
		batch_choose(volume, due);
	}
	/* Invariant 3: a power cut must not bring back an older, "clean" version. */
	cleaner->barrier = cache->journal.last_with_deltas;
}

static void end_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	uint64_t now_ns = volume->cache->now_ns;

	if (cleaner->written)
		disk_flush_request(&volume->flush);
	batch_clear(&cleaner->batch);
	if (cleaner->retrying_ns)
		cleaner->retry_ns = now_ns + MAX(MIN(RETRY_SHARE * (now_ns - cleaner->retrying_ns),
						     LONGEST_RETRY_NS),
						 CLEANER_RETRY_NS);
	cleaner_update_error(volume);
	cleaner->retrying_ns = 0;
	cleaner->next = 0;
	cleaner->written = 0;
	cleaner->unflushed_victims = 0;
	cache_wake(volume->cache);
}

static void write_batch(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	struct clean_batch *batch = &cleaner->batch;

	if (!cleaner_may_run(volume) || (!batch->urgent && batch_is_urgent(volume)))
		batch_truncate(volume, cleaner->next);
	if (cleaner->unflushed_victims > cache_leaving_limit(volume->cache) / 4) {
		cleaner->unflushed_victims = 0;
		disk_flush_request(&volume->flush);
	}
	cleaner->awaited = volume->draining || volume->cache->failed || writers_wait(volume) ||
			   batch_has_aged(volume, 1);
	if (volume_await_barrier(volume, cleaner->barrier))
		while (cleaner->next < batch->count && cleaner->runs < run_limit(volume) &&
		       cleaner->run_blocks < BLOCKS_IN_FLIGHT && start_run(volume))
			;
}

void cleaner_tick(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	uint64_t now_ns = volume->cache->now_ns;
	double rate = (double)volume->cache->superblock.settings.clean_rate;
	double earned = rate * (double)(now_ns - cleaner->budget_ns) / (double)NS_PER_SECOND;

	cleaner->due = true;
	cleaner->may_trickle = true;
	/* What went past the rate because somebody waited is forgiven, but for one run. */
	cleaner->budget = MAX(cleaner->budget, -(double)RUN_BLOCKS * CACHE_BLOCK_SIZE);
	cleaner->budget = MIN(cleaner->budget + earned, rate / 10);
	cleaner->budget_ns = now_ns;
}

void cleaner_advance(struct volume *volume)
{
	struct cleaner *cleaner = &volume->cleaner;
	bool dirty = volume->blocks.dirty > volume->blocks.lost;

	if (!cleaner->batch.blocks && (!dirty || !cleaner->batch.age.dirty_since_ns))
		batch_reset_age(volume);
	if (!cleaner->batch.blocks && dirty)
		begin_batch(volume);
	if (!cleaner->batch.blocks && volume->cleaner.disk_error &&
	    (dirty ? !cleaner->batch.refused.count
		   : !volume->flush.error || volume->cache->now_ns >= cleaner->retry_ns))
		cleaner_update_error(volume);
	if (!cleaner->batch.blocks)
		return;
	write_batch(volume);
	if (cleaner->next == cleaner->batch.count && !cleaner->runs)
		end_batch(volume);
}
