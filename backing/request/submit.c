/* Checks a request and makes a task of it. */
#include "backing/request/steps.h"

/* Beyond this, reads wait for their fills, so that a slow SSD cannot make RAM grow. */
#define MOST_ANSWERED_BLOCKS 4096

static const struct operation {
	const task_step *steps;
	bool has_buffer;
	bool has_plans; /* the task itself moves the data, not its children */
	bool reads, writes;
	bool locks_range;
} operations[] = {
	[CACHE_READ] = { read_steps, .has_buffer = true, .has_plans = true, .reads = true,
			 .locks_range = true },
	[CACHE_WRITE] = { write_steps, .has_buffer = true, .has_plans = true, .writes = true,
			  .locks_range = true },
	[CACHE_MODIFY] = { modify_steps, .has_buffer = true, .writes = true, .locks_range = true },
	[CACHE_PREFETCH] = { prefetch_steps, .reads = true },
	[CACHE_ZERO] = { zero_steps, .writes = true, .locks_range = true },
	[CACHE_SYNC] = { .steps = sync_steps },
	[CACHE_EXTENT] = { extent_steps, .locks_range = true },
	[CACHE_UNMAP] = { unmap_steps, .writes = true, .locks_range = true },
};

static void complete(struct cache *cache, struct cache_request *request, int result)
{
	/* What it has read may be another server's by now. */
	request->result = cache_is_fenced(cache) ? -ENOLINK : result;
	request->next_done = NULL;
	*cache->done_tail = request;
	cache->done_tail = &request->next_done;
}

static void finish(struct task *task)
{
	complete(task->volume->cache, task->request, task->result);
}

static void finish_answered(struct task *task)
{
	task->volume->cache->answered_blocks -= task->count;
}

void request_answer_early(struct task *task)
{
	struct cache *cache = task->volume->cache;

	if (cache->answered_blocks + task->count > MOST_ANSWERED_BLOCKS || !task_leave_buffer(task))
		return;
	finish(task);
	cache_wake(cache);
	cache->answered_blocks += task->count;
	task->request = NULL;
	task->finish = finish_answered;
}

/* STEP_LAST if there is nothing to do. */
static int check(struct volume *volume, const struct cache_request *request)
{
	if (request->operation > CACHE_EXTENT || request->io_class >= CACHE_CLASSES)
		return -EINVAL;
	if (cache_is_fenced(volume->cache))
		return -ENOLINK;
	if (request->operation == CACHE_SYNC)
		return 0;

	const struct operation *operation = &operations[request->operation];

	if ((request->offset | request->length) % CACHE_SECTOR_SIZE ||
	    request->offset > volume->size || request->length > volume->size - request->offset)
		return -EINVAL;

	int refusal =
		operation->writes ? writable_check(volume, request->offset + request->length) : 0;

	if (refusal)
		return refusal;
	if (!request->length)
		return request->operation == CACHE_EXTENT ? -EINVAL : STEP_LAST;
	if (operation->has_buffer && (!request->buffer || request->length > CACHE_MAX_TRANSFER))
		return -EINVAL;
	return 0;
}

static struct task *create(struct volume *volume, const struct cache_request *request)
{
	const struct operation *operation = &operations[request->operation];

	if (request->operation == CACHE_READ && request->padded)
		return task_create_in_place(volume, request->offset, request->length,
					    request->buffer);
	if (operation->has_plans)
		return task_create_with_data(volume, request->offset, request->length,
					     request->buffer);
	return operation->locks_range ? task_create(volume, request->offset, request->length)
				      : task_create(volume, 0, 0);
}

void cache_submit(struct volume *volume, struct cache_request *request)
{
	int result = check(volume, request);
	struct task *task = result ? NULL : create(volume, request);

	if (!task) {
		complete(volume->cache, request,
			 result == STEP_LAST ? 0
			 : result	     ? result
					     : -ENOMEM);
		return;
	}

	const struct operation *operation = &operations[request->operation];

	wear_update(volume->cache);
	task->request = request;
	task->finish = finish;
	task_stats(task)->read_requests += operation->reads;
	task_stats(task)->write_requests += operation->writes && operation->has_buffer;
	task_lock(task, operation->writes);
	task_start(task, operation->steps);
}

void cache_recall_loans(struct cache *cache)
{
	ram_recall(&cache->ram);
}

void requests_deliver(struct cache *cache)
{
	struct cache_request *request = cache->done;

	cache->done = NULL;
	cache->done_tail = &cache->done;
	while (request) {
		struct cache_request *next = request->next_done;

		request->done(request, request->result);
		request = next;
	}
}
