/* The step function of each command. */
#pragma once

#include "target/plugin/command/scsi_task.h"

/* Long commands advance by this much, so that others get a turn and an abort is prompt. */
#define STEP_SIZE (1U << 20)

/* transfer.c */
scsi_task_step step_read, step_write, step_write_and_verify, step_verify;
scsi_task_step step_compare_and_write, step_or_write, step_prefetch, step_synchronize;

/* provisioning.c */
scsi_task_step step_write_same, step_unmap, step_lba_status;

/* ranges.c */
scsi_task_step step_set_ranges;

/* reserve.c */
scsi_task_step step_reserve_in, step_reserve_out;
