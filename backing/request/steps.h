/* The step tables of the operations, and the steps that several of them share. */
#pragma once

#include "backing/block/blocks.h"
#include "backing/task/transfer.h"

extern const task_step read_steps[];
extern const task_step write_steps[];
extern const task_step bypass_steps[];
extern const task_step modify_steps[];
extern const task_step prefetch_steps[];
extern const task_step zero_steps[];
extern const task_step unmap_steps[];
extern const task_step forget_steps[];
extern const task_step sync_steps[];
extern const task_step extent_steps[];

/*
 * Plans to write a block's data to a new slot: dirty, or as a copy of what the disk holds. `old`
 * is the block's present slot, if it has one. transfer_write_slots() must follow within the step.
 */
enum admission store_block(struct task *task, uint64_t index, uint32_t old, bool write, bool dirty);
/* Counts a miss that ended in ADMIT_NOW or ADMIT_BYPASS. */
void store_count_miss(const struct task *task, uint64_t index, enum admission admission,
		      bool write);

/* After the SSD has failed, waits a while for the volume to go on from its disk alone. */
int step_await_failover(struct task *task);
/* Waits until the task's last journal page is as safe as the request asks, or the SSD fails. */
int step_await_journal(struct task *task);

/* Whether the block could enter at all. Changes nothing. */
bool admission_is_possible(const struct volume *volume, const struct policy_access *access);
enum admission admission_request(struct volume *volume, const struct policy_access *access);
/*
 * Ends the task's request now, unless too many tasks have done so. The task goes on, and may find
 * `request` NULL and `data` moved.
 */
void request_answer_early(struct task *task);
/* Calls done() of the requests that have ended. */
void requests_deliver(struct cache *cache);
