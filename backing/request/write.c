/* A write, as far as it ends on the SSD. Blocks that are left for the disk go on in bypass.c. */
#include <string.h>
#include <sys/param.h>

#include "backing/request/steps.h"

static bool goes_through(const struct volume *volume)
{
	return volume->draining || volume_admits_nothing(volume) ||
	       cache_writes_through(volume->cache);
}

static bool covers_block(const struct task *task, uint64_t index)
{
	uint64_t start = (task->first + index) * CACHE_BLOCK_SIZE;

	return task->offset <= start &&
	       task->offset + task->length >= MIN(start + CACHE_BLOCK_SIZE, task->volume->size);
}

/* A partial block that stays out of the cache needs no reading, if the disk takes its sectors. */
static bool can_stay_partial(const struct task *task, uint64_t index)
{
	const struct volume *volume = task->volume;
	struct policy_access access = task_access(task, index, true, !goes_through(volume));

	return (task->offset | task->length) % volume->disk.alignment == 0 &&
	       blocks_find(volume, task->first + index) == NO_SLOT &&
	       (task->quiet || !admission_is_possible(volume, &access));
}

static void read_edge(struct task *task, uint64_t index)
{
	if (covers_block(task, index))
		return;
	task->blocks[index].partial = can_stay_partial(task, index);
	if (task->blocks[index].partial)
		return;

	struct task *child =
		task_create_with_data(task->volume, (task->first + index) * CACHE_BLOCK_SIZE,
				      CACHE_BLOCK_SIZE, task_data(task, index));

	if (!child) {
		task->result = -ENOMEM;
		return;
	}
	child->quiet = true;
	task_start_child(task, child, read_steps);
}

/* Needs the range lock. Leaves a partly covered end block read, or marked `partial`. */
static int read_edges(struct task *task)
{
	disk_load_add(&task->volume->load, task->length, task->volume->cache->now_ns);
	read_edge(task, 0);
	if (task->count > 1)
		read_edge(task, task->count - 1);
	return STEP_NEXT;
}

/* Needs the edges. Leaves the host's bytes laid over them in `data`. */
static int assemble(struct task *task)
{
	if (task->result)
		return STEP_LAST;
	if (task->data == task->buffer)
		return STEP_NEXT;

	uint64_t start = task->offset % CACHE_BLOCK_SIZE;
	uint64_t last = task->count - 1;

	if (task->buffer)
		memcpy(task->data + start, task->buffer, task->length);
	else
		memset(task->data + start, 0, task->length);
	task->blocks[0].lost &= ~task_sectors(task, 0);
	task->blocks[last].lost &= ~task_sectors(task, last);
	if (covers_block(task, last))
		memset(task->data + start + task->length, 0,
		       task->count * CACHE_BLOCK_SIZE - start - task->length);
	return STEP_NEXT;
}

/* Only the cache can remember lost sectors, so a block with any is stored whatever the mode. */
static enum admission place(struct task *task, uint64_t index)
{
	struct task_block *block = &task->blocks[index];
	uint32_t old = blocks_find(task->volume, task->first + index);
	bool through = goes_through(task->volume) && !block->lost;
	enum admission admission =
		through ? ADMIT_BYPASS : store_block(task, index, old, true, true);

	if (admission == ADMIT_LATER || admission == ADMIT_THROTTLED)
		return admission;
	block->hit = old != NO_SLOT;
	block->goes_through = through;
	if (block->hit)
		task_stats(task)->write_hits += !task->quiet;
	else if (!through)
		store_count_miss(task, index, admission, true);
	if (admission == ADMIT_NOW) {
		task->position = task->volume->cache->journal.position;
	} else {
		block->plan = PLAN_WRITE_DISK;
		task->bypasses = true;
	}
	return admission;
}

/*
 * Needs `data`. Leaves each block dirty in a new slot (invariant 1) or planned for the disk, and in
 * `position` where the journal has described them.
 */
static int store(struct task *task)
{
	struct cache *cache = task->volume->cache;

	for (; task->cursor < task->count; task->cursor++) {
		enum admission admission = place(task, task->cursor);

		if (admission == ADMIT_THROTTLED && !task->throttled) {
			task->throttled = true;
			cache->stats.throttled_writes++;
		}
		if (admission == ADMIT_LATER || admission == ADMIT_THROTTLED)
			break;
	}
	transfer_write_slots(task);
	if (task->cursor < task->count)
		return STEP_AGAIN;
	/* The deltas go out together with the data, not after it. */
	journal_await_logged(&cache->journal, task->position);
	return STEP_NEXT;
}

/* Needs those deltas logged. Ends the write, or goes on in bypass_steps with what is left. */
static int turn_to_disk(struct task *task)
{
	/* What a failing SSD was given counts for nothing; the task still has the data. */
	for (uint64_t i = 0; task->volume->cache->failed && i < task->count; i++) {
		if (task->blocks[i].lost)
			return -EIO;
		task->blocks[i].plan = PLAN_WRITE_DISK;
		task->bypasses = true;
	}
	if (task->bypasses)
		task->step = bypass_steps;
	else
		disk_flush_overwritten(&task->volume->flush, task->offset, task->length);
	return STEP_NEXT;
}

const task_step write_steps[] = {
	task_await_turn, step_await_failover, read_edges,   assemble,
	store,		 step_await_journal,  turn_to_disk, NULL,
};
