/*
 * Writes that go to the disk: bypasses, write-through and zeroing. A crash at any step must not
 * leave the cache with a "clean" block that the disk no longer holds, nor without a dirty one that
 * the disk does not hold yet.
 */
#include "backing/request/steps.h"

/* A task without data zeroes all of its blocks, and has no plans. */
static const struct task_block *block_of(const struct task *task, const struct entry *entry)
{
	static const struct task_block zeroed = { .plan = PLAN_WRITE_DISK };

	return task->blocks ? &task->blocks[key_block(entry->key) - task->first] : &zeroed;
}

static void begin_walk(struct task *task)
{
	const struct volume *volume = task->volume;
	bool in_map = volume->blocks.cached || volume->cache->slots.pending_count;

	walk_begin(&task->walk, task->volume, task->first, in_map ? task->count : 0);
}

/* Needs the range lock. Leaves the task as the only writer of its range (invariant 8). */
static int claim(struct task *task)
{
	struct task *cleaning = task_find_disk_owner(task->volume, task->first, task->count);

	if (cleaning)
		return task_follow(task, cleaning);
	task_own_disk(task);
	begin_walk(task);
	return STEP_NEXT;
}

static bool revoke_block(void *context, uint32_t slot)
{
	struct task *task = context;
	struct cache *cache = task->volume->cache;
	const struct entry *entry = cache_entry(cache, slot);

	if (block_of(task, entry)->plan != PLAN_WRITE_DISK)
		return true;
	if (!blocks_can_change(cache))
		return false;
	task->saw_entry = true;
	task->saw_dirty |= entry_is_dirty(entry);
	blocks_revoke(cache, slot);
	return true;
}

/*
 * Needs the claim. Leaves no block to be written clean or marked, and in `sequence` the journal
 * page that says so (invariant 3).
 */
static int revoke_blocks(struct task *task)
{
	int result = walk_run(&task->walk, revoke_block, task);

	task->sequence = task->saw_entry ? task->volume->cache->journal.last_with_deltas : 0;
	return result;
}

/* Waits until that page is durable (invariant 3). Leaves the disk written, or an error. */
static int change_disk(struct task *task)
{
	if (!volume_await_barrier(task->volume, task->sequence))
		return STEP_AGAIN;
	task->bypasses = true;
	task->flush_failures = task->volume->flush.failures;
	if (task->blocks)
		transfer_write_disk(task);
	else
		transfer_zero_disk(task, task->request->keep_allocated ? IO_ZERO : IO_PUNCH);
	return STEP_NEXT;
}

/* Leaves a ticket for a flush if FUA asks for one, or a dirty block is to go (invariant 4). */
static int request_flush(struct task *task)
{
	if (!task->result && (task->saw_dirty || task->request->durable))
		task->flush_ticket = disk_flush_request(&task->volume->flush);
	return STEP_NEXT;
}

/*
 * Needs the ticket. Leaves `result` final, and an unflushed write on record for the next SYNC. A
 * write that a failed flush has overlapped fails too. Its host still has the data.
 */
static int await_flush(struct task *task)
{
	struct disk_flush *flush = &task->volume->flush;
	int result = rounds_result(&flush->flushes, task->flush_ticket);

	if (result == STEP_AGAIN)
		return STEP_AGAIN;
	if (!result && task->bypasses && task_is_in_doubt(task))
		result = -EIO;
	task->result = task->result ? task->result : result;
	if (!task->result)
		disk_flush_overwritten(flush, task->offset, task->length);
	if (!task->result && task->bypasses && !task->flush_ticket)
		disk_flush_acknowledge(flush, task->offset, task->length);
	walk_begin(&task->walk, task->volume, task->first, task->saw_entry ? task->count : 0);
	return STEP_NEXT;
}

static bool drop_block(void *context, uint32_t slot)
{
	struct task *task = context;
	struct cache *cache = task->volume->cache;
	const struct entry *entry = cache_entry(cache, slot);
	const struct task_block *block = block_of(task, entry);

	if (block->plan != PLAN_WRITE_DISK || !entry_is_live(entry))
		return true;
	/* After an error the disk holds who knows what, and the dirty block is all there is. */
	if (entry_is_dirty(entry) && task->result)
		return true;
	/* The next step replaces this one, and so it keeps its place with the policy. */
	if (!entry_is_dirty(entry) && !task->result && block->goes_through &&
	    !volume_admits_nothing(task->volume))
		return true;
	return blocks_try_discard(cache, slot);
}

/*
 * Needs that flush (invariant 4). Leaves no superseded block in the cache, but for copies that the
 * next step replaces, and in `position` where the journal has dropped the dirty ones.
 */
static int drop_blocks(struct task *task)
{
	int result = walk_run(&task->walk, drop_block, task);

	task->cursor = 0;
	task->position = task->saw_dirty ? task->volume->cache->journal.position : 0;
	return result ? result : task->result;
}

/* Needs the disk written. Leaves a copy of each admitted write-through block on the SSD. */
static int copy_to_cache(struct task *task)
{
	if (!task->blocks)
		return STEP_NEXT;
	for (; task->cursor < task->count; task->cursor++) {
		const struct task_block *block = &task->blocks[task->cursor];

		if (!block->goes_through)
			continue;

		uint32_t old = blocks_find(task->volume, task->first + task->cursor);
		enum admission admission = store_block(task, task->cursor, old, true, false);

		if (admission == ADMIT_LATER)
			break;
		if (!block->hit)
			store_count_miss(task, task->cursor, admission, true);
	}
	transfer_write_slots(task);
	return task->cursor < task->count ? STEP_AGAIN : STEP_NEXT;
}

const task_step bypass_steps[] = {
	claim,	     revoke_blocks, change_disk,	request_flush,	     await_flush,
	drop_blocks, copy_to_cache, step_await_journal, step_await_failover, NULL,
};

/* For a task without data: drops its blocks, dirty ones too, and leaves the disk as it is. */
const task_step forget_steps[] = {
	claim,	     revoke_blocks,	 request_flush,	      await_flush,
	drop_blocks, step_await_journal, step_await_failover, NULL,
};
