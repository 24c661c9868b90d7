/*
 * A task carries one request, or one part of it, through a table of steps. The next step runs once
 * everything that the last one started has ended.
 */
#pragma once

#include "backing/cache.h"
#include "backing/io/io.h"
#include "backing/policy/policy.h"
#include "backing/block/walk.h"

struct task;

typedef int (*task_step)(struct task *task);

TAILQ_HEAD(task_list, task);
STAILQ_HEAD(task_queue, task);

enum block_plan {
	PLAN_NONE,
	PLAN_READ_SLOT,
	PLAN_VERIFY,
	PLAN_FETCH,
	PLAN_FETCHED, /* from the start of the disk read until the task ends */
	PLAN_WRITE_SLOT,
	PLAN_STORED,
	PLAN_WRITE_DISK,
};

struct task_block {
	struct io io; /* for a run of blocks that starts here */
	uint64_t sequence;
	uint32_t slot, checksum;
	uint8_t plan;
	uint8_t lost;
	bool failed;
	bool alone; /* a merged disk write failed, so it gets one of its own */
	bool hit;
	bool bridged;	   /* a hit that is read from the disk only to join two misses */
	bool around;	   /* nobody asked for it: see task_widen() */
	bool goes_through; /* to the disk, and then into the cache as a copy */
	bool partial;	   /* `data` holds only the sectors that the request covers */
};

struct task {
	struct volume *volume;
	uint64_t offset, length;
	uint64_t first, count; /* in blocks */
	uint8_t *buffer;       /* the caller's */
	uint8_t *data;	       /* whole, aligned blocks: those of `buffer` if they will do */
	struct task_block *blocks;

	struct cache_request *request; /* shared with its children */
	struct task *parent;
	void (*finish)(struct task *task);
	const task_step *step;
	unsigned int pending;
	int result;

	bool locks, exclusive, owns_disk, owns_data;
	bool quiet;	 /* not a host's access: it is not counted, and nothing enters the cache */
	bool prefetches; /* nobody wants the data */
	bool fetches;
	bool unmerged;	/* a merged SSD read failed */
	bool throttled; /* counted as such */
	bool bypasses, saw_entry, saw_dirty;
	uint32_t flush_failures; /* the disk flush's count before the task last went to the disk */
	uint16_t extent_blocks;	 /* not 0 once it has been widened */
	uint64_t cursor;
	uint64_t sequence, position, ssd_flush; /* in the journal */
	uint64_t flush_ticket;
	struct walk walk;
	struct io io; /* for a task without data */

	TAILQ_ENTRY(task) lock_link, owner_link;
	STAILQ_ENTRY(task) wait_link;
	struct task_queue followers;
};

/* These return NULL without memory. `buffer` may be NULL. */
struct task *task_create(struct volume *volume, uint64_t offset, uint64_t length);
struct task *task_create_with_data(struct volume *volume, uint64_t offset, uint64_t length,
				   void *buffer);
/* For a buffer that is padded to whole blocks. */
struct task *task_create_in_place(struct volume *volume, uint64_t offset, uint64_t length,
				  void *buffer);
/* Copies the data, so that the caller's buffer is needed no more. False without memory. */
bool task_leave_buffer(struct task *task);
/*
 * Extends a read that has not started any I/O to more blocks, all unplanned, and marks the new ones
 * `around`. `offset` and `length` remain the caller's. False, and no change, without memory.
 */
bool task_widen(struct task *task, struct policy_range range, uint16_t extent_blocks);
void task_start(struct task *task, const task_step *steps);
/* The parent's next step waits for the child, and finds its error in `result`. */
void task_start_child(struct task *parent, struct task *child, const task_step *steps);

/* One thing that the task waited for has ended. */
void task_resume(struct task *task);
void task_retry_waiting(struct cache *cache);

/* Joins the queue for the task's blocks; task_await_turn() must be its first step. */
void task_lock(struct task *task, bool exclusive);
int task_await_turn(struct task *task);
/* Returns STEP_AGAIN, for when `other` has ended. */
int task_follow(struct task *task, struct task *other);
/* The task will read the disk, and may fill what it reads. */
void task_note_fetch(struct task *task);
/* Until it ends, no other task writes those blocks of the disk. None may own them yet. */
void task_own_disk(struct task *task);
struct task *task_find_disk_owner(const struct volume *volume, uint64_t first, uint64_t count);

static inline bool task_overlaps(const struct task *task, uint64_t first, uint64_t count)
{
	return task->count && count && task->first < first + count &&
	       first < task->first + task->count;
}

static inline uint8_t *task_data(const struct task *task, uint64_t index)
{
	return task->data + index * CACHE_BLOCK_SIZE;
}

/* A flush has failed meanwhile, so the disk may no longer hold what the task read or wrote. */
bool task_is_in_doubt(const struct task *task);
uint64_t task_key(const struct task *task, uint64_t index);
/* A bit for each sector of the block that lies within the task. */
uint8_t task_sectors(const struct task *task, uint64_t index);
struct policy_access task_access(const struct task *task, uint64_t index, bool write, bool dirty);
struct class_stats *task_stats(const struct task *task);

/* For a task without data: an I/O on its disk from its offset on, which the task then waits for. */
struct io *task_prepare_io(struct task *task, enum io_operation operation, uint64_t length,
			   void (*done)(struct io *io, int result));

/* The same for a call on another thread, which it starts. */
void task_start_call(struct task *task, int (*call)(struct io *io),
		     void (*done)(struct io *io, int result));
