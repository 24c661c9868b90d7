/*
 * One SCSI command on its way through the engine. Its step function runs at the start and after
 * each request that succeeds, and ends by calling either scsi_task_submit() or scsi_task_finish().
 */
#pragma once

#include "target/plugin/lun/task_set.h"
#include "target/scsi/command.h"

struct scsi_task;
typedef void scsi_task_step(struct scsi_task *task);

struct scsi_task {
	struct queued_task queued; /* its LUN's task set writes this */
	struct lun *lun;
	struct scsi_cmd *cmd; /* NULL once it has answered and goes on in the background */
	struct block_command command;
	scsi_task_step *step;
	enum access access;

	struct cache_request request;
	uint64_t position; /* bytes of the command's range that have been submitted */
	uint32_t count;	   /* the step function's own */
	uint8_t *scratch;
	enum sense modify_sense; /* what modify() found */
	uint64_t information;	 /* for the sense data, with a miscompare or a read error */
};

/*
 * Starts a task for the command, or holds it until the LUN lets it start. With `durable`, what it
 * writes survives a power cut. Returns the status for tgt.
 */
int scsi_task_begin(struct lun *lun, struct scsi_cmd *cmd, const struct block_command *command,
		    scsi_task_step *step, enum access access, bool ordered, bool durable);

/* Submits the next `length` bytes of the command's range. */
void scsi_task_submit(struct scsi_task *task, enum cache_operation operation, void *buffer,
		      uint64_t length);
/* Allocates task->scratch on first use. If that fails, the task is finished. */
bool scsi_task_reserve_scratch(struct scsi_task *task, size_t size);
void scsi_task_finish(struct scsi_task *task, enum sense sense);
/* Reports success now and goes on in the background, unless too many tasks do so already. */
void scsi_task_answer_early(struct scsi_task *task);
