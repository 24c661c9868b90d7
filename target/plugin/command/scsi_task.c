#include "target/plugin/command/scsi_task.h"

#include "target/plugin/lun/config.h"
#include "target/plugin/lun/trace.h"
#include "target/plugin/tgt/aborts.h"
#include "target/plugin/tgt/response.h"
#include "target/plugin/tgt/sessions.h"
#include "target/plugin/tgt/transport.h"

void scsi_task_finish(struct scsi_task *task, enum sense sense)
{
	task_set_remove(task->lun, &task->queued);
	loop_end_command();
	if (task->cmd)
		response_send(task->cmd, sense ? response_fail(task->cmd, sense, task->information)
					       : SAM_STAT_GOOD);
	free(task->scratch);
	free(task);
}

void scsi_task_answer_early(struct scsi_task *task)
{
	if (!task_set_move_to_background(task->lun, &task->queued))
		return;
	response_send(task->cmd, SAM_STAT_GOOD);
	task->cmd = NULL;
}

/* doc/scsi.md says what Linux does with each of these. */
static enum sense sense_of(const struct cache_request *request, int result)
{
	switch (result) {
	case -EBADMSG:
		return SENSE_READ_ERROR;
	case -ENOSPC:
	case -EDQUOT:
		return SENSE_NO_SPACE;
	case -EROFS:
		return SENSE_WRITE_PROTECTED;
	case -ENOLINK:
		return SENSE_NEEDS_OPERATOR;
	case -ENOMEM:
		return SENSE_ABORTED; /* which initiators try again */
	case -EINVAL:
	case -ENOTRECOVERABLE:
		return SENSE_TARGET_FAILURE;
	default:
		/* A repeated write brings its data again; a repeated flush does not. */
		if (request->operation == CACHE_SYNC)
			return SENSE_TARGET_FAILURE;
		return request->operation == CACHE_READ || request->operation == CACHE_PREFETCH ||
				       request->operation == CACHE_EXTENT
			       ? SENSE_READ_ERROR
			       : SENSE_WRITE_ERROR;
	}
}

static void request_done(struct cache_request *request, int result)
{
	struct scsi_task *task = container_of(request, struct scsi_task, request);

	if (result == -EBADMSG && task->cmd)
		task->information = request->error_offset >> task->cmd->dev->blk_shift;
	if (result)
		scsi_task_finish(task, sense_of(request, result));
	else if (task->modify_sense)
		scsi_task_finish(task, task->modify_sense);
	else
		task->step(task);
}

/*
 * The rest of an aborted or orphaned command is dropped: its initiator has moved on, and a late
 * write could land on top of a newer one.
 */
static bool is_unwanted(const struct scsi_task *task)
{
	if (task->queued.preempted)
		return true;
	if (!task->cmd)
		return task->lun->state != LUN_READY;
	return cmd_async(task->cmd) && (aborts_cover(task->cmd) || transport_is_lost(task->cmd));
}

void scsi_task_submit(struct scsi_task *task, enum cache_operation operation, void *buffer,
		      uint64_t length)
{
	if (is_unwanted(task)) {
		scsi_task_finish(task, SENSE_ABORTED);
		return;
	}
	task->request.operation = operation;
	task->request.offset = task->command.offset + task->position;
	task->request.length = length;
	task->request.buffer = buffer;
	task->position += length;
	if (task->cmd)
		set_cmd_async(task->cmd);
	if (!list_empty(&task->lun->shared->tracers))
		trace_request(task->lun->shared, task->lun->volume, &task->request);
	cache_submit(task->lun->volume, &task->request);
	shared_cache_wake(task->lun->shared);
}

bool scsi_task_reserve_scratch(struct scsi_task *task, size_t size)
{
	if (!task->scratch)
		task->scratch = aligned_alloc(CACHE_BLOCK_SIZE, roundup(size, CACHE_BLOCK_SIZE));
	if (task->scratch)
		return true;
	scsi_task_finish(task, SENSE_ABORTED);
	return false;
}

static void classify(struct scsi_task *task)
{
	unsigned int kind = task->command.kind;
	struct resolution found = lun_classify(task->lun, &task->command.cdb, task->cmd);

	task->request.io_class = found.io_class;
	task->request.guessed = found.source == CLASS_FROM_DETECTION;
	if (!task->request.guessed)
		return;
	/* These two say by themselves whether the data is wanted again. */
	if (kind == CDB_PREFETCH)
		task->request.io_class = CLASS_RANDOM3;
	if (kind == CDB_VERIFY)
		task->request.io_class = CLASS_SEQUENTIAL;
}

static void start(struct deferred *work)
{
	struct scsi_task *task = container_of(work, struct scsi_task, queued.start);

	if (task->lun->state == LUN_STOPPED || lun_is_fenced(task->lun)) {
		scsi_task_finish(task, SENSE_NEEDS_OPERATOR);
		return;
	}
	/* No sooner, since a LUN that is starting has yet to read its reservations. */
	if (!session_has_access(task->cmd, &task->lun->reservations.state, task->access)) {
		scsi_task_finish(task, SENSE_CONFLICT);
		return;
	}
	if (task->command.length && task->command.kind < CDB_SYNCHRONIZE)
		classify(task);
	task->step(task);
}

int scsi_task_begin(struct lun *lun, struct scsi_cmd *cmd, const struct block_command *command,
		    scsi_task_step *step, enum access access, bool ordered, bool durable)
{
	struct scsi_task *task = malloc(sizeof(*task));

	if (!task)
		return response_refuse(cmd, SENSE_ABORTED);
	*task = (struct scsi_task){
		.queued = { .start.run = start,
			    .ordered = ordered,
			    .session = access == ACCESS_RESERVATIONS ? 0 : cmd->cmd_itn_id },
		.lun = lun,
		.cmd = cmd,
		.command = *command,
		.step = step,
		.access = access,
		.request = { .done = request_done, .durable = durable },
		.information = NO_INFORMATION,
	};
	loop_begin_command(lun->settings.busy_poll_ns);
	if (task_set_add(lun, &task->queued))
		start(&task->queued.start);
	else
		set_cmd_async(cmd);
	return cmd_async(cmd) ? SAM_STAT_GOOD : scsi_get_result(cmd);
}
