/* Moves a task's blocks to and from the devices according to their plans, in as few I/Os as it can.
 */
#pragma once

#include "backing/core/core.h"

void transfer_plan_slot(struct task *task, uint64_t index, uint32_t slot);
/* Whether a block in PLAN_VERIFY holds what its slot held when it was planned. */
bool transfer_is_intact(const struct task *task, uint64_t index);

/* PLAN_READ_SLOT to PLAN_VERIFY, or back if a merged read fails. True if there were any. */
bool transfer_read_slots(struct task *task);
/* PLAN_WRITE_SLOT to PLAN_STORED. An error fails the SSD. */
void transfer_write_slots(struct task *task);

/* An error of the disk goes into the task's result. */

/* PLAN_FETCH to PLAN_FETCHED. True if there were any. */
bool transfer_read_disk(struct task *task);
/* PLAN_WRITE_DISK. */
void transfer_write_disk(struct task *task);
/* IO_PUNCH or IO_ZERO, for the whole of a task without data. */
void transfer_zero_disk(struct task *task, enum io_operation operation);
