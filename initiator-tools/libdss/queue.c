/* A command waits, is sent, and is answered or waits again. Its request ends with the last one. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "initiator-tools/libdss/handle.h"

#define WINDOW 128 /* libiscsi searches its lists, and tgt admits no more by default */
#define PROMPT_RETRIES 4
#define HOLD_NS (20 * NS_PER_MS)

#define ASCQ_BECOMING_READY 0x0401
#define ASCQ_SPACE_ALLOCATION_FAILED 0x2707
#define ASCQ_CAPACITY_CHANGED 0x2a09
#define ASCQ_LUNS_CHANGED 0x3f0e
#define ASC_MEDIUM_CHANGED 0x28
#define ASC_RESET 0x29
#define ASC_INSUFFICIENT_RESOURCES 0x55

static void finish(struct dss *dss, struct dss_command *command, int result)
{
	struct dss_request *request = command->request;

	if (!request->result)
		request->result = result;
	if (!--request->unfinished)
		STAILQ_INSERT_TAIL(&dss->queue.finished, request, link);
}

void dss_queue_add(struct dss *dss, struct dss_request *request)
{
	struct dss_queue *queue = &dss->queue;

	queue->pending++;
	if (!request->unfinished)
		STAILQ_INSERT_TAIL(&queue->finished, request, link);
	for (size_t i = 0; i < request->unfinished; i++) {
		request->commands[i].request = request;
		TAILQ_INSERT_TAIL(&queue->waiting, &request->commands[i], link);
	}
}

static void take_back(struct dss_queue *queue, struct dss_command *command)
{
	TAILQ_REMOVE(&queue->sent, command, link);
	queue->sent_count--;
	queue->sent_with_data -= command->request->direction == SCSI_XFER_WRITE;
	scsi_free_scsi_task(command->task);
	command->task = NULL;
}

static int result_of_sense(const struct scsi_sense *sense)
{
	switch (sense->key) {
	case SCSI_SENSE_RECOVERED_ERROR:
		return 0;
	case SCSI_SENSE_MISCOMPARE:
		return -EILSEQ;
	case SCSI_SENSE_DATA_PROTECTION:
		return sense->ascq == ASCQ_SPACE_ALLOCATION_FAILED ? -ENOSPC : -EROFS;
	case SCSI_SENSE_ILLEGAL_REQUEST:
		if (sense->ascq == SCSI_SENSE_ASCQ_INVALID_OPERATION_CODE)
			return -EOPNOTSUPP;
		if (sense->ascq == SCSI_SENSE_ASCQ_LOGICAL_UNIT_NOT_SUPPORTED)
			return -EIO;
		return sense->ascq >> 8 == ASC_INSUFFICIENT_RESOURCES ? -ENOSPC : -EINVAL;
	default:
		return -EIO;
	}
}

static int result_of(const struct dss_command *command, int status)
{
	const struct scsi_task *task = command->task;
	int result = -EIO;

	if (status == SCSI_STATUS_GOOD || status == SCSI_STATUS_CONDITION_MET)
		result = 0;
	else if (status == SCSI_STATUS_RESERVATION_CONFLICT)
		result = -EBUSY;
	else if (status == SCSI_STATUS_CHECK_CONDITION)
		result = result_of_sense(&task->sense);
	if (!result && task->residual_status == SCSI_RESIDUAL_UNDERFLOW && task->residual &&
	    command->request->direction == SCSI_XFER_READ && !command->request->may_be_short)
		return -EIO;
	return result;
}

/* Whether the target left the command undone for a reason that passes. */
static bool worth_repeating(const struct dss_command *command, int status)
{
	const struct scsi_sense *sense = &command->task->sense;
	bool may_have_begun = status == SCSI_STATUS_TASK_ABORTED;

	if (status == SCSI_STATUS_BUSY || status == SCSI_STATUS_TASK_SET_FULL)
		return true;
	if (status == SCSI_STATUS_CHECK_CONDITION) {
		if (sense->key == SCSI_SENSE_UNIT_ATTENTION ||
		    (sense->key == SCSI_SENSE_NOT_READY && sense->ascq == ASCQ_BECOMING_READY))
			return true;
		may_have_begun = sense->key == SCSI_SENSE_COMMAND_ABORTED;
	}
	return may_have_begun && command->request->dss->resend && !command->request->never_resend;
}

/* A LUN can be deleted and made again, with another disk, while the connection stays. */
static bool lun_may_differ(const struct scsi_sense *sense)
{
	return sense->key == SCSI_SENSE_UNIT_ATTENTION &&
	       (sense->ascq == ASCQ_CAPACITY_CHANGED || sense->ascq == ASCQ_LUNS_CHANGED ||
		sense->ascq >> 8 == ASC_MEDIUM_CHANGED || sense->ascq >> 8 == ASC_RESET);
}

static void answered(struct iscsi_context *iscsi, int status, void *data, void *context)
{
	struct dss_command *command = context;
	struct dss_request *request = command->request;
	struct dss *dss = request->dss;

	(void)iscsi, (void)data;
	if (status >= SCSI_STATUS_CANCELLED) {
		dss_session_fail(dss, -ECONNRESET, "the connection broke");
		return;
	}

	struct scsi_sense sense = command->task->sense;
	bool repeat = worth_repeating(command, status);
	int result = result_of(command, status);

	take_back(&dss->queue, command);
	dss->session.give_up_ns = 0;
	if (lun_may_differ(&sense))
		dss_probe_start(dss);
	if (repeat && command->refusals++ < PROMPT_RETRIES + dss->timeout_ns / HOLD_NS) {
		if (command->refusals > PROMPT_RETRIES)
			dss->queue.hold_until_ns = clock_monotonic_ns() + HOLD_NS;
		TAILQ_INSERT_HEAD(&dss->queue.waiting, command, link);
		return;
	}
	if (result && !request->result) {
		request->refused = true;
		request->sense = sense;
	}
	finish(dss, command, result);
}

static int hand_over(struct dss *dss, struct dss_command *command)
{
	struct dss_queue *queue = &dss->queue;
	enum scsi_xfer_dir direction = command->request->direction;
	struct scsi_task *task = scsi_create_task(command->cdb_length, command->cdb, direction,
						  command->data.iov_len);

	if (!task)
		return -ENOMEM;
	if (direction == SCSI_XFER_READ)
		scsi_task_set_iov_in(task, &command->data, 1);
	else if (direction == SCSI_XFER_WRITE)
		scsi_task_set_iov_out(task, &command->data, 1);
	command->task = task;
	TAILQ_INSERT_TAIL(&queue->sent, command, link);
	queue->sent_count++;
	queue->sent_with_data += direction == SCSI_XFER_WRITE;
	if (iscsi_scsi_command_async(dss->session.iscsi, dss->url.lun, task, answered, NULL,
				     command))
		dss_session_fail(dss, -ECONNRESET, "the connection takes no more commands");
	return 0;
}

bool dss_queue_can_send(const struct dss *dss)
{
	return !TAILQ_EMPTY(&dss->queue.waiting) && dss->queue.sent_count < WINDOW &&
	       dss->session.state == DSS_STATE_READY && !dss->session.failure && !dss->probe.task;
}

size_t dss_queue_send(struct dss *dss)
{
	struct dss_queue *queue = &dss->queue;
	size_t count = 0;

	if (queue->hold_until_ns && clock_monotonic_ns() < queue->hold_until_ns)
		return 0;
	queue->hold_until_ns = 0;
	for (; dss_queue_can_send(dss); count++) {
		struct dss_command *command = TAILQ_FIRST(&queue->waiting);

		if (!queue->sent_count)
			dss->session.heard_ns = clock_monotonic_ns();
		TAILQ_REMOVE(&queue->waiting, command, link);
		if (hand_over(dss, command))
			finish(dss, command, -ENOMEM);
	}
	return count;
}

void dss_queue_recall(struct dss *dss)
{
	struct dss_queue *queue = &dss->queue;

	while (!TAILQ_EMPTY(&queue->sent)) {
		struct dss_command *command = TAILQ_LAST(&queue->sent, dss_commands);

		take_back(queue, command);
		if (dss->closing || (dss->resend && !command->request->never_resend))
			TAILQ_INSERT_HEAD(&queue->waiting, command, link);
		else
			finish(dss, command, -ECONNRESET);
	}
}

void dss_queue_fail_waiting(struct dss *dss, int result)
{
	while (!TAILQ_EMPTY(&dss->queue.waiting)) {
		struct dss_command *command = TAILQ_FIRST(&dss->queue.waiting);

		TAILQ_REMOVE(&dss->queue.waiting, command, link);
		finish(dss, command, result);
	}
}

/* libiscsi lacks names for some. */
static const char *const sense_keys[16] = {
	"NO SENSE",	  "RECOVERED ERROR", "NOT READY",      "MEDIUM ERROR",
	"HARDWARE ERROR", "ILLEGAL REQUEST", "UNIT ATTENTION", "DATA PROTECT",
	"BLANK CHECK",	  "VENDOR SPECIFIC", "COPY ABORTED",   "ABORTED COMMAND",
	"a reserved key", "VOLUME OVERFLOW", "MISCOMPARE",     "COMPLETED",
};

static void explain_cause(struct dss *dss, const struct dss_request *request)
{
	const struct scsi_sense *sense = &request->sense;
	const char *cause = dss->session.cause.message;
	int result = request->result;

	if (request->refused && sense->key)
		error_set(&dss->error, result, "the target reports %s (sense %x/%02x/%02x)",
			  sense_keys[sense->key & 0xf], sense->key, sense->ascq >> 8,
			  sense->ascq & 0xff);
	else if (result == -EBUSY)
		error_set(&dss->error, result, "another initiator has reserved the LUN");
	else if (result == -ETIMEDOUT)
		error_set(&dss->error, result, "gave up reconnecting: %s", cause);
	else if (result == -ECONNRESET || result == -ESTALE)
		error_set(&dss->error, result, "%s", cause);
	else
		error_set(&dss->error, result, "%s", strerror(-result));
}

static void explain(struct dss *dss, const struct dss_request *request)
{
	explain_cause(dss, request);
	if (request->length)
		error_prefix(&dss->error, 0, "%s: %s of %" PRIu64 " bytes at %" PRIu64, dss->name,
			     request->verb, request->length, request->offset);
	else
		error_prefix(&dss->error, 0, "%s: %s", dss->name, request->verb);
}

int dss_queue_deliver(struct dss *dss)
{
	struct dss_request *request = STAILQ_FIRST(&dss->queue.finished);
	int count = 0;

	STAILQ_INIT(&dss->queue.finished);
	dss->in_callback = true;
	for (; request; count++) {
		struct dss_request *next = STAILQ_NEXT(request, link);

		dss->queue.pending--;
		if (request->result)
			explain(dss, request);
		request->callback(request->context, request->result);
		free(request);
		request = next;
	}
	dss->in_callback = false;
	return count;
}
