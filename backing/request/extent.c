/* Whether data is allocated. A dirty block is, whatever the disk says. */
#include <sys/param.h>

#include "backing/request/steps.h"

#define MAX_LOOKUPS 32768

static bool is_dirty(const struct task *task, uint64_t index)
{
	uint32_t slot = blocks_find(task->volume, task->first + index);

	return slot != NO_SLOT && entry_is_dirty(cache_entry(task->volume->cache, slot));
}

static void disk_answered(struct io *io, int result)
{
	struct task *task = io->context;

	task->request->extent_mapped = result != 0 || io->length < CACHE_SECTOR_SIZE;
	task->request->extent_length =
		MAX(io->length - io->length % CACHE_SECTOR_SIZE, CACHE_SECTOR_SIZE);
	task_resume(task);
}

/*
 * Needs the range lock. Leaves the answer in the request. The cache is asked first: a block can
 * move from it to the disk meanwhile, but not back.
 */
static int find_extent(struct task *task)
{
	bool dirty = is_dirty(task, 0);
	uint64_t count = task->volume->blocks.dirty ? 1 : task->count;

	while (count < MIN(task->count, MAX_LOOKUPS) && is_dirty(task, count) == dirty)
		count++;

	uint64_t length =
		MIN((task->first + count) * CACHE_BLOCK_SIZE - task->offset, task->length);

	if (dirty) {
		task->request->extent_mapped = true;
		task->request->extent_length = length;
		return STEP_LAST;
	}
	io_start(task_prepare_io(task, IO_EXTENT, length, disk_answered));
	return STEP_NEXT;
}

const task_step extent_steps[] = { task_await_turn, find_extent, NULL };
