/* Operations that are made of reads and writes: MODIFY, PREFETCH, ZERO and UNMAP. */
#include <sys/param.h>

#include "backing/io/space.h"
#include "backing/request/steps.h"

#define PREFETCH_CHUNK (UINT64_C(1) << 20)

static int start_whole(struct task *task, const task_step *steps)
{
	struct task *child = task_create_with_data(task->volume, task->offset, task->length,
						   task->request->buffer);

	if (!child)
		return -ENOMEM;
	task_start_child(task, child, steps);
	return STEP_NEXT;
}

/* Needs the range lock. Leaves the present data in the request's buffer, or an error. */
static int read_old_data(struct task *task)
{
	return start_whole(task, read_steps);
}

/* Needs that data. Leaves what modify() made of it written, under the same lock. */
static int write_new_data(struct task *task)
{
	if (task->result || !task->request->modify(task->request))
		return STEP_LAST;
	return start_whole(task, write_steps);
}

const task_step modify_steps[] = { task_await_turn, read_old_data, write_new_data, NULL };

/*
 * Leaves one more chunk cached, as far as it is admitted. Each chunk takes its own lock, so that a
 * long prefetch holds up no writer.
 */
static int prefetch_chunk(struct task *task)
{
	const struct cache_request *request = task->request;
	uint64_t capacity = task->volume->cache->superblock.geometry.capacity;
	uint64_t end = request->offset + MIN(request->length, capacity * CACHE_BLOCK_SIZE);
	uint64_t from = request->offset + task->cursor;
	uint64_t to = MIN(end, (from / PREFETCH_CHUNK + 1) * PREFETCH_CHUNK);

	if (task->result || from == end)
		return STEP_LAST;

	struct task *child = task_create_with_data(task->volume, from, to - from, NULL);

	if (!child)
		return -ENOMEM;
	task->cursor += to - from;
	child->prefetches = true;
	task_lock(child, false);
	task_start_child(task, child, read_steps);
	return STEP_AGAIN;
}

const task_step prefetch_steps[] = { task_await_turn, prefetch_chunk, NULL };

/* Only write_steps work on data: they take the parts of blocks at the ends of a range. */
static void start_part(struct task *task, uint64_t from, uint64_t to, const task_step *steps)
{
	if (from >= to)
		return;

	struct task *child = steps == write_steps
				     ? task_create_with_data(task->volume, from, to - from, NULL)
				     : task_create(task->volume, from, to - from);

	if (!child) {
		task->result = -ENOMEM;
		return;
	}
	child->quiet = true;
	task_start_child(task, child, steps);
}

static uint64_t whole_blocks_start(const struct task *task)
{
	return MIN(roundup(task->offset, CACHE_BLOCK_SIZE), task->offset + task->length);
}

static uint64_t whole_blocks_end(const struct task *task)
{
	uint64_t end = task->offset + task->length;

	return end == task->volume->size ? end : end - end % CACHE_BLOCK_SIZE;
}

/* Needs the range lock. Leaves whole blocks zeroed on the disk, and the ends by a write. */
static int zero_parts(struct task *task)
{
	uint64_t start = whole_blocks_start(task), end = whole_blocks_end(task);

	start_part(task, task->offset, start, write_steps);
	start_part(task, start, end, bypass_steps);
	start_part(task, MAX(start, end), task->offset + task->length, write_steps);
	return STEP_NEXT;
}

const task_step zero_steps[] = { task_await_turn, step_await_failover, zero_parts, NULL };

static int try_discard(struct io *io)
{
	const struct task *task = io->context;

	return (int)space_try_discard(&task->volume->disk);
}

static void discard_tried(struct io *io, int result)
{
	struct task *task = io->context;

	if (result >= 0 && task->volume->disk.discard == DISCARD_UNKNOWN)
		task->volume->disk.discard = result;
	task_resume(task);
}

/*
 * Leaves it known what the disk does with a discard, if it can be. Not on opening: the try can wait
 * for the disk, and changes the file's times.
 */
static int learn_discard(struct task *task)
{
	if (task->volume->disk.discard != DISCARD_UNKNOWN)
		return STEP_NEXT;

	task_start_call(task, try_discard, discard_tried);
	return STEP_NEXT;
}

/*
 * Needs the range lock. Leaves none of the whole blocks cached. A disk that cannot discard is left
 * alone, and from here on its own data is what is read.
 */
static int unmap_parts(struct task *task)
{
	if (volume_unmaps_to_zeros(task->volume))
		return zero_parts(task);
	start_part(task, whole_blocks_start(task), whole_blocks_end(task), forget_steps);
	return STEP_NEXT;
}

const task_step unmap_steps[] = {
	task_await_turn, step_await_failover, learn_discard, unmap_parts, NULL,
};

bool volume_unmaps_to_zeros(const struct volume *volume)
{
	return volume->disk.discard == DISCARD_ZEROES;
}
