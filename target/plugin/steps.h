/* The step function of each block command. */
#pragma once

#include "target/plugin/exchange.h"

/* Long commands advance by this much, so that others get a turn and an abort is prompt. */
#define STEP_SIZE (1U << 20)

/* transfer.c */
exchange_step step_read, step_write, step_write_and_verify, step_verify;
exchange_step step_compare_and_write, step_or_write, step_prefetch, step_synchronize;

/* provisioning.c */
exchange_step step_write_same, step_unmap, step_lba_status;
