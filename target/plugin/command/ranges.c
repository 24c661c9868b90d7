/* The vendor command that sets range classes. */
#include "classifier/vendor.h"
#include "target/plugin/command/steps.h"
#include "target/plugin/lun/config.h"

#define EVICTION_STEP (16U << 20)

/* What the task keeps in its scratch buffer. */
struct range_work {
	struct scsi_task *task;
	struct cache_job save;
	struct range_command command;
	struct range ranges[RANGE_MAX_PER_COMMAND];
};

static void saved(struct cache_job *job, int result)
{
	scsi_task_finish(container_of(job, struct range_work, save)->task,
			 result ? SENSE_WRITE_ERROR : SENSE_GOOD);
}

static void store_permanent(struct scsi_task *task, struct range_work *work)
{
	work->task = task;
	work->save = (struct cache_job){ .kind = CACHE_JOB_SAVE, .done = saved };
	if (lun_save_ranges(task->lun, &work->save))
		set_cmd_async(task->cmd);
	else
		scsi_task_finish(task, SENSE_NO_RESOURCES);
}

/* The ranges hold whether or not this is stored, so a failure is not the command's. */
static void logs_saved(struct cache_job *job, int result)
{
	(void)result;
	saved(job, 0);
}

static void store_logs(struct scsi_task *task, struct range_work *work)
{
	work->task = task;
	work->save = (struct cache_job){ .kind = CACHE_JOB_SAVE, .done = logs_saved };
	if (lun_save_logs(task->lun, &work->save))
		set_cmd_async(task->cmd);
	else
		scsi_task_finish(task, SENSE_GOOD);
}

/* A prefetch at class `evict` demotes what is cached and reads nothing. */
static void step_evict(struct scsi_task *task)
{
	const struct range_work *work = (void *)task->scratch;
	unsigned int shift = task->cmd->dev->blk_shift;

	while (task->position == task->command.length && task->count < work->command.count) {
		const struct range *range = &work->ranges[task->count++];

		task->command.offset = range->lba << shift;
		task->command.length = range->blocks << shift;
		task->position = 0;
	}
	task->request.io_class = CLASS_EVICT;
	if (task->position < task->command.length)
		scsi_task_submit(
			task, CACHE_PREFETCH, NULL,
			min_t(uint64_t, task->command.length - task->position, EVICTION_STEP));
	else
		scsi_task_finish(task, SENSE_GOOD);
}

static enum sense apply(struct scsi_task *task, struct range_work *work)
{
	struct scsi_cmd *cmd = task->cmd;
	int length = vendor_ranges_decode_cdb(cmd->scb, cmd->scb_len);

	if (length < 0)
		return SENSE_BAD_CDB_FIELD;
	if ((uint32_t)length > scsi_get_out_length(cmd))
		return SENSE_BAD_LIST_LENGTH;
	if (vendor_ranges_decode(scsi_get_out_buffer(cmd), length, &work->command, work->ranges))
		return SENSE_BAD_LIST_FIELD;
	scsi_set_out_resid_by_actual(cmd, length);
	switch (lun_apply_ranges(task->lun, &work->command)) {
	case 0:
		return SENSE_GOOD;
	case -ERANGE:
		return SENSE_OUT_OF_RANGE;
	case -EINVAL:
		return SENSE_BAD_LIST_FIELD;
	default:
		return SENSE_NO_RESOURCES;
	}
}

void step_set_ranges(struct scsi_task *task)
{
	if (!scsi_task_reserve_scratch(task, sizeof(struct range_work)))
		return;

	struct range_work *work = (void *)task->scratch;
	enum sense sense = apply(task, work);

	if (sense) {
		scsi_task_finish(task, sense);
	} else if (work->command.action == RANGE_EVICT) {
		task->step = step_evict;
		step_evict(task);
	} else if (work->command.owner == RANGE_OWNER_PERMANENT) {
		store_permanent(task, work);
	} else {
		store_logs(task, work);
	}
}
