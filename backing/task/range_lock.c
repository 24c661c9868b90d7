/* Who may use which blocks of a volume: hosts' requests in turn, and one writer of the disk. */
#include "backing/core/core.h"

void task_lock(struct task *task, bool exclusive)
{
	task->locks = true;
	task->exclusive = exclusive;
	TAILQ_INSERT_TAIL(&task->volume->tasks, task, lock_link);
}

int task_follow(struct task *task, struct task *other)
{
	task->pending++;
	STAILQ_INSERT_TAIL(&other->followers, task, wait_link);
	return STEP_AGAIN;
}

/* Invariant 7. Leaves the volume in service, and no earlier task in conflict with this one. */
int task_await_turn(struct task *task)
{
	enum volume_state state = task->volume->state;
	struct task *other = task;

	if (state == VOLUME_STARTING)
		return STEP_AGAIN;
	if (state == VOLUME_REFUSED || state == VOLUME_ABSENT)
		return -EIO;
	/* A child without a lock of its own works under its parent's. */
	while (task->locks && (other = TAILQ_PREV(other, task_list, lock_link)))
		if ((task->exclusive || other->exclusive) &&
		    task_overlaps(other, task->first, task->count))
			return task_follow(task, other);
	return STEP_NEXT;
}

void task_own_disk(struct task *task)
{
	INVARIANT(8, !task_find_disk_owner(task->volume, task->first, task->count));
	task->owns_disk = true;
	TAILQ_INSERT_TAIL(&task->volume->disk_owners, task, owner_link);
}

struct task *task_find_disk_owner(const struct volume *volume, uint64_t first, uint64_t count)
{
	struct task *owner;

	TAILQ_FOREACH(owner, &volume->disk_owners, owner_link)
		if (task_overlaps(owner, first, count))
			return owner;
	return NULL;
}
