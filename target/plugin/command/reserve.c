/* PERSISTENT RESERVE IN and OUT. */
#include "common/bytes.h"
#include "target/plugin/command/steps.h"
#include "target/plugin/tgt/sessions.h"

/* What PERSISTENT RESERVE OUT keeps in its scratch buffer. */
struct reserve_work {
	struct scsi_task *task;
	struct deferred watcher;
	uint64_t changes; /* that must be stored before it ends */
	bool aborts;
	struct reservations before;
	struct reservation_change change;
};

void step_reserve_in(struct scsi_task *task)
{
	struct scsi_cmd *cmd = task->cmd;

	if (!scsi_task_reserve_scratch(task, RESERVATIONS_MAX_SIZE))
		return;

	size_t length = reservations_report(&task->lun->reservations.state, cmd->scb[1] & 0x1f,
					    task->scratch);

	scsi_set_in_resid_by_actual(cmd, min_t(size_t, length, load_be16(cmd->scb + 7)));
	if (scsi_get_in_transfer_len(cmd))
		memcpy(scsi_get_in_buffer(cmd), task->scratch, scsi_get_in_transfer_len(cmd));
	scsi_task_finish(task, SENSE_GOOD);
}

static void affect_session(uint64_t session, const struct initiator_port *port, void *context)
{
	struct reserve_work *work = context;
	struct scsi_task *task = work->task;
	int index = reservations_find(&work->before, port);

	if (index < 0)
		return;
	if (work->change.attentions[index])
		unit_notify_session(task->cmd->dev, session, work->change.attentions[index]);
	if (work->change.aborts[index]) {
		task_set_preempt(task->lun, session);
		work->aborts = true;
	}
}

/* A host takes the answer to mean that no write of the fenced one can land any more. */
static void finish_when_done(struct deferred *watcher)
{
	struct reserve_work *work = container_of(watcher, struct reserve_work, watcher);
	struct lun *lun = work->task->lun;
	int result = reservation_store_await(lun, work->changes);

	if (result == -EINPROGRESS || (work->aborts && lun->tasks.preempted))
		return;
	deferred_cancel(watcher);
	scsi_task_finish(work->task, result ? SENSE_TARGET_FAILURE : SENSE_GOOD);
}

void step_reserve_out(struct scsi_task *task)
{
	struct scsi_cmd *cmd = task->cmd;
	struct lun *lun = task->lun;
	struct initiator_port port;

	if (!scsi_task_reserve_scratch(task, sizeof(struct reserve_work)))
		return;

	struct reserve_work *work = (void *)task->scratch;

	*work = (struct reserve_work){ .task = task, .before = lun->reservations.state };
	session_port(cmd->cmd_itn_id, &port);

	enum sense sense =
		reservations_change(&work->before, &port, cmd->scb, scsi_get_out_buffer(cmd),
				    scsi_get_out_length(cmd), &work->change);

	if (!sense && !reservation_store_set(lun, &work->change.after))
		sense = SENSE_NO_REGISTRATIONS;
	if (sense) {
		scsi_task_finish(task, sense);
		return;
	}
	work->changes = lun->reservations.changes;
	scsi_set_out_resid_by_actual(cmd, load_be32(cmd->scb + 5));
	sessions_each(cmd->dev, affect_session, work);
	set_cmd_async(cmd);
	deferred_init(&work->watcher, finish_when_done);
	shared_cache_watch(lun->shared, &work->watcher);
}
