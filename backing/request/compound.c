/* Operations that are made of reads and writes: MODIFY, PREFETCH and ZERO. */
#include <sys/param.h>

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

static int read_old_data(struct task *task)
{
	return start_whole(task, read_steps);
}

static int write_new_data(struct task *task)
{
	if (task->result || !task->request->modify(task->request))
		return STEP_LAST;
	return start_whole(task, write_steps);
}

const task_step modify_steps[] = { task_await_turn, read_old_data, write_new_data, NULL };

/* Each chunk takes its own lock, so that a long prefetch holds up no writer. */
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

static void zero_part(struct task *task, uint64_t from, uint64_t to, bool whole_blocks)
{
	if (from >= to)
		return;

	struct task *child = whole_blocks
				     ? task_create(task->volume, from, to - from)
				     : task_create_with_data(task->volume, from, to - from, NULL);

	if (!child) {
		task->result = -ENOMEM;
		return;
	}
	child->quiet = true;
	task_start_child(task, child, whole_blocks ? direct_steps : write_steps);
}

static int zero_parts(struct task *task)
{
	uint64_t end = task->offset + task->length;
	uint64_t inner_start = MIN(roundup(task->offset, CACHE_BLOCK_SIZE), end);
	uint64_t inner_end = end == task->volume->size ? end : end - end % CACHE_BLOCK_SIZE;

	zero_part(task, task->offset, inner_start, false);
	zero_part(task, inner_start, inner_end, true);
	zero_part(task, MAX(inner_start, inner_end), end, false);
	return STEP_NEXT;
}

const task_step zero_steps[] = { task_await_turn, step_await_thaw, zero_parts, NULL };
