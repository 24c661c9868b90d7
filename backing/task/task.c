#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/core/core.h"

static const task_step no_steps[] = { NULL };

static uint64_t blocks_spanned(uint64_t offset, uint64_t length)
{
	return length ? howmany(offset % CACHE_BLOCK_SIZE + length, CACHE_BLOCK_SIZE) : 0;
}

static struct task *allocate(struct volume *volume, uint64_t offset, uint64_t length, size_t extra)
{
	/* Not calloc(), which in glibc 2.36 passes by the per-thread cache. */
	struct task *task = malloc(sizeof(*task) + extra);

	if (!task)
		return NULL;
	*task = (struct task){
		.volume = volume,
		.offset = offset,
		.length = length,
		.first = offset / CACHE_BLOCK_SIZE,
		.count = blocks_spanned(offset, length),
		.flush_failures = volume->flush.failures,
	};
	STAILQ_INIT(&task->followers);
	return task;
}

struct task *task_create(struct volume *volume, uint64_t offset, uint64_t length)
{
	return allocate(volume, offset, length, 0);
}

static struct task *create_planned(struct volume *volume, uint64_t offset, uint64_t length,
				   uint8_t *buffer)
{
	uint64_t count = blocks_spanned(offset, length);
	struct task *task = allocate(volume, offset, length, count * sizeof(struct task_block));

	if (!task)
		return NULL;
	task->blocks = (struct task_block *)(task + 1);
	for (uint64_t i = 0; i < count; i++)
		task->blocks[i] = (struct task_block){ .plan = PLAN_NONE };
	task->buffer = buffer;
	return task;
}

struct task *task_create_in_place(struct volume *volume, uint64_t offset, uint64_t length,
				  void *buffer)
{
	struct task *task = create_planned(volume, offset, length, buffer);

	if (task)
		task->data = task->buffer - offset % CACHE_BLOCK_SIZE;
	return task;
}

struct task *task_create_with_data(struct volume *volume, uint64_t offset, uint64_t length,
				   void *buffer)
{
	if (buffer && (offset | length | (uintptr_t)buffer) % CACHE_BLOCK_SIZE == 0)
		return task_create_in_place(volume, offset, length, buffer);

	struct task *task = create_planned(volume, offset, length, buffer);

	if (!task)
		return NULL;
	task->data = io_allocate(task->count * CACHE_BLOCK_SIZE);
	task->owns_data = true;
	if (task->data)
		return task;
	free(task);
	return NULL;
}

bool task_leave_buffer(struct task *task)
{
	if (!task->owns_data) {
		uint8_t *data = io_allocate(task->count * CACHE_BLOCK_SIZE);

		if (!data)
			return false;
		task->data = memcpy(data, task->data, task->count * CACHE_BLOCK_SIZE);
		task->owns_data = true;
	}
	task->buffer = NULL;
	return true;
}

bool task_widen(struct task *task, struct policy_range range, uint16_t extent_blocks)
{
	/* The plans follow the data, and are freed with it. */
	uint8_t *data = io_allocate(range.count * (CACHE_BLOCK_SIZE + sizeof(struct task_block)));

	if (!data)
		return false;
	if (task->owns_data)
		free(task->data);
	task->data = data;
	task->owns_data = true;
	task->blocks = (void *)task_data(task, range.count);
	for (uint64_t i = 0; i < range.count; i++)
		task->blocks[i] =
			(struct task_block){ .around = !task_overlaps(task, range.first + i, 1) };
	task->first = range.first;
	task->count = range.count;
	task->extent_blocks = extent_blocks;
	return true;
}

/* Runs it from the next poll rather than from here, so that the stack stays flat. */
static void wake(struct task *task)
{
	struct cache *cache = task->volume->cache;

	cache_wake(cache);
	if (!--task->pending)
		STAILQ_INSERT_TAIL(&cache->waiting, task, wait_link);
}

static void end(struct task *task)
{
	struct volume *volume = task->volume;
	struct task *follower;

	if (task->locks)
		TAILQ_REMOVE(&volume->tasks, task, lock_link);
	volume->fetching_reads -= task->fetches;
	if (task->owns_disk)
		TAILQ_REMOVE(&volume->disk_owners, task, owner_link);
	while ((follower = STAILQ_FIRST(&task->followers))) {
		STAILQ_REMOVE_HEAD(&task->followers, wait_link);
		wake(follower);
	}
	if (task->finish)
		task->finish(task);
	if (task->parent) {
		if (!task->parent->result)
			task->parent->result = task->result;
		wake(task->parent);
	}
	if (task->owns_data)
		free(task->data);
	free(task);
}

static void run(struct task *task)
{
	while (*task->step) {
		const task_step *step = task->step++;

		/* Held during the step, in case what it starts ends at once. */
		task->pending = 1;

		int result = (*step)(task);

		if (result == STEP_AGAIN) {
			task->step = step;
		} else if (result != STEP_NEXT) {
			task->step = no_steps;
			task->result = result < 0 ? result : task->result;
		}
		if (--task->pending)
			return;
		if (result == STEP_AGAIN) {
			STAILQ_INSERT_TAIL(&task->volume->cache->waiting, task, wait_link);
			return;
		}
	}
	end(task);
}

void task_start(struct task *task, const task_step *steps)
{
	task->step = steps;
	run(task);
}

void task_start_child(struct task *parent, struct task *child, const task_step *steps)
{
	child->parent = parent;
	child->request = parent->request;
	parent->pending++;
	task_start(child, steps);
}

void task_resume(struct task *task)
{
	if (!--task->pending)
		run(task);
}

void task_retry_waiting(struct cache *cache)
{
	struct task_queue waiting = STAILQ_HEAD_INITIALIZER(waiting);
	struct task *task;

	STAILQ_CONCAT(&waiting, &cache->waiting);
	while ((task = STAILQ_FIRST(&waiting))) {
		STAILQ_REMOVE_HEAD(&waiting, wait_link);
		run(task);
	}
}

bool task_is_in_doubt(const struct task *task)
{
	return task->flush_failures != task->volume->flush.failures;
}

uint64_t task_key(const struct task *task, uint64_t index)
{
	return key_make(task->volume->number, task->first + index);
}

uint8_t task_sectors(const struct task *task, uint64_t index)
{
	uint64_t start = (task->first + index) * CACHE_BLOCK_SIZE;
	unsigned int from = (MAX(task->offset, start) - start) / CACHE_SECTOR_SIZE;
	unsigned int to =
		MIN(task->offset + task->length - start, CACHE_BLOCK_SIZE) / CACHE_SECTOR_SIZE;

	return (1u << to) - (1u << from);
}

struct policy_access task_access(const struct task *task, uint64_t index, bool write, bool dirty)
{
	return (struct policy_access){
		.block = { .number = task->first + index,
			   .volume = task->volume->number,
			   .io_class = task->request->io_class,
			   .dirty = dirty },
		.write = write,
		.guessed = task->request->guessed,
		.around = task->extent_blocks && task->blocks[index].around,
		.extent_blocks = task->extent_blocks,
		/* A prefetch says nothing about the reads that will follow. */
		.request = { task->offset / CACHE_BLOCK_SIZE,
			     task->prefetches ? 0 : blocks_spanned(task->offset, task->length) },
	};
}

struct class_stats *task_stats(const struct task *task)
{
	return &task->volume->classes[task->request->io_class];
}

void task_note_fetch(struct task *task)
{
	task->volume->fetching_reads += !task->fetches;
	task->fetches = true;
}

struct io *task_prepare_io(struct task *task, enum io_operation operation, uint64_t length,
			   void (*done)(struct io *io, int result))
{
	task->io = (struct io){ .device = &task->volume->disk,
				.operation = operation,
				.offset = task->offset,
				.length = length,
				.done = done,
				.context = task };
	task->pending++;
	return &task->io;
}

void task_start_call(struct task *task, int (*call)(struct io *io),
		     void (*done)(struct io *io, int result))
{
	task->pending++;
	io_start_call(task->volume->cache->queue, &task->io, call, done, task);
}
