/*
 * Decides when a LUN's tasks may start: in the order of arrival, only while the LUN is ready, and
 * an ORDERED one with no other running. A stopped LUN lets all of them start, so that they fail.
 */
#pragma once

#include "target/plugin/lun/lun.h"

#define MAX_BACKGROUND_TASKS 16

struct queued_task {
	struct deferred start;
	struct list_head link;
	uint64_t session; /* 0 if it cannot be preempted */
	bool ordered, background, started, preempted;
};

/* If the task may start, it counts as running from now on. */
static inline bool task_set_admit(struct lun *lun, struct queued_task *task)
{
	struct task_set *set = &lun->tasks;

	if (lun->state != LUN_STOPPED && (lun->state != LUN_READY || set->barrier ||
					  (task->ordered && set->running != set->background)))
		return false;
	task->started = true;
	set->running++;
	set->preempted += task->preempted;
	set->barrier |= task->ordered;
	return true;
}

/* True if the caller is to start the task now. Otherwise it is held, and `start` runs later. */
static inline bool task_set_add(struct lun *lun, struct queued_task *task)
{
	list_add_tail(&task->link, &lun->tasks.all);
	if (list_empty(&lun->tasks.held) && task_set_admit(lun, task))
		return true;
	list_add_tail(&task->start.link, &lun->tasks.held);
	return false;
}

static inline void task_set_start_held(struct lun *lun)
{
	while (!list_empty(&lun->tasks.held)) {
		struct queued_task *task =
			list_first_entry(&lun->tasks.held, struct queued_task, start.link);

		if (!task_set_admit(lun, task))
			return;
		deferred_cancel(&task->start);
		task->start.run(&task->start);
	}
}

/* A task in the background has been answered, so an ORDERED one need not wait for it. */
static inline bool task_set_move_to_background(struct lun *lun, struct queued_task *task)
{
	task->background = !task->ordered && lun->tasks.background < MAX_BACKGROUND_TASKS;
	lun->tasks.background += task->background;
	return task->background;
}

/* The session's tasks start no more I/O. */
static inline void task_set_preempt(struct lun *lun, uint64_t session)
{
	struct queued_task *task;

	list_for_each_entry(task, &lun->tasks.all, link)
	{
		if (task->session != session || task->preempted)
			continue;
		task->preempted = true;
		lun->tasks.preempted += task->started;
	}
}

/* For a running task that has ended. Wakes the LUN if it or a held task waits for that. */
static inline void task_set_remove(struct lun *lun, struct queued_task *task)
{
	list_del(&task->link);
	lun->tasks.running--;
	lun->tasks.preempted -= task->preempted;
	lun->tasks.background -= task->background;
	if (task->ordered)
		lun->tasks.barrier = false;
	if (lun->state != LUN_STOPPED && (lun->state != LUN_READY || !list_empty(&lun->tasks.held)))
		shared_cache_watch(lun->shared, &lun->watcher);
}
