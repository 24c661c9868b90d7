#include "target/plugin/exchange.h"

#include "common/clock.h"
#include "target/plugin/aborts.h"
#include "target/plugin/trace.h"
#include "target/plugin/transport.h"

#define MAX_RUNNING_ALONE 16
#define NO_INFORMATION UINT64_MAX

static int fail(struct scsi_cmd *cmd, enum sense sense, uint64_t information)
{
	scsi_set_in_resid_by_actual(cmd, 0);
	scsi_set_out_resid_by_actual(cmd, sense == SENSE_MISCOMPARE ? scsi_get_out_length(cmd) : 0);
	if (information == NO_INFORMATION) {
		sense_data_build(cmd, sense >> 16, sense & 0xffff);
		return SAM_STAT_CHECK_CONDITION;
	}
	sense_data_build_with_info(cmd, sense >> 16, sense & 0xffff, information);
	/* tgt leaves the descriptor that it has just added out of the length. */
	cmd->sense_len = 8 + cmd->sense_buffer[7];
	return SAM_STAT_CHECK_CONDITION;
}

int exchange_refuse(struct scsi_cmd *cmd, enum sense sense)
{
	return fail(cmd, sense, NO_INFORMATION);
}

static void answer(struct scsi_cmd *cmd, int status)
{
	if (cmd_async(cmd))
		target_cmd_io_done(cmd, status);
	else
		scsi_set_result(cmd, status);
}

void exchange_finish(struct exchange *exchange, enum sense sense)
{
	struct lun *lun = exchange->lun;

	lun->running--;
	if (exchange->ordered)
		lun->barrier = false;
	if (lun->state != LUN_STOPPED && (lun->state != LUN_READY || !list_empty(&lun->held)))
		lun_attend(lun);
	if (exchange->cmd)
		answer(exchange->cmd,
		       sense ? fail(exchange->cmd, sense, exchange->information) : SAM_STAT_GOOD);
	else
		lun->running_alone--;
	free(exchange->scratch);
	free(exchange);
}

bool exchange_answer_early(struct exchange *exchange)
{
	if (exchange->ordered || exchange->lun->running_alone >= MAX_RUNNING_ALONE)
		return false;
	exchange->lun->running_alone++;
	answer(exchange->cmd, SAM_STAT_GOOD);
	exchange->cmd = NULL;
	return true;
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
	struct exchange *exchange = container_of(request, struct exchange, request);

	if (result == -EBADMSG && exchange->cmd)
		exchange->information = request->error_offset >> exchange->cmd->dev->blk_shift;
	if (result)
		exchange_finish(exchange, sense_of(request, result));
	else if (exchange->verdict)
		exchange_finish(exchange, exchange->verdict);
	else
		exchange->step(exchange);
}

struct exchange *exchange_create(struct lun *lun, struct scsi_cmd *cmd, exchange_step *step,
				 bool ordered)
{
	struct exchange *exchange = malloc(sizeof(*exchange));

	if (exchange)
		*exchange = (struct exchange){
			.lun = lun,
			.cmd = cmd,
			.step = step,
			.ordered = ordered,
			.request.done = request_done,
			.information = NO_INFORMATION,
		};
	return exchange;
}

/*
 * The rest of an aborted or orphaned command is dropped: its initiator has moved on, and a late
 * write could land on top of a newer one.
 */
static bool is_unwanted(const struct exchange *exchange)
{
	if (!exchange->cmd)
		return exchange->lun->state != LUN_READY;
	return cmd_async(exchange->cmd) &&
	       (aborts_cover(exchange->cmd) || transport_is_lost(exchange->cmd));
}

void exchange_submit(struct exchange *exchange, enum cache_operation operation, void *buffer,
		     uint64_t length)
{
	if (is_unwanted(exchange)) {
		exchange_finish(exchange, SENSE_ABORTED);
		return;
	}
	exchange->request.operation = operation;
	exchange->request.offset = exchange->command.offset + exchange->position;
	exchange->request.length = length;
	exchange->request.buffer = buffer;
	exchange->position += length;
	if (exchange->cmd)
		set_cmd_async(exchange->cmd);
	if (!list_empty(&exchange->lun->shared->tracers))
		trace_request(exchange->lun->shared, exchange->lun->volume, &exchange->request);
	cache_submit(exchange->lun->volume, &exchange->request);
	shared_cache_wake(exchange->lun->shared);
}

bool exchange_reserve_scratch(struct exchange *exchange, size_t size)
{
	if (!exchange->scratch)
		exchange->scratch =
			aligned_alloc(CACHE_BLOCK_SIZE, roundup(size, CACHE_BLOCK_SIZE));
	if (exchange->scratch)
		return true;
	exchange_finish(exchange, SENSE_ABORTED);
	return false;
}

static bool may_start(const struct exchange *exchange)
{
	const struct lun *lun = exchange->lun;

	return lun->state == LUN_STOPPED ||
	       (lun->state == LUN_READY && !lun->barrier &&
		(!exchange->ordered || lun->running == lun->running_alone));
}

static void classify(struct exchange *exchange)
{
	struct lun *lun = exchange->lun;
	unsigned int kind = exchange->command.kind;
	struct resolution found = resolver_classify(&lun->resolver, &exchange->command.cdb,
						    clock_read_ns(CLOCK_MONOTONIC_COARSE));

	lun->requests_by_source[found.source]++;
	exchange->request.io_class = found.io_class;
	exchange->request.guessed = found.source == CLASS_FROM_DETECTION;
	if (!exchange->request.guessed)
		return;
	/* These two say by themselves whether the data is wanted again. */
	if (kind == CDB_PREFETCH)
		exchange->request.io_class = CLASS_RANDOM3;
	if (kind == CDB_VERIFY)
		exchange->request.io_class = CLASS_SEQUENTIAL;
}

static void start(struct exchange *exchange)
{
	exchange->lun->running++;
	exchange->lun->barrier |= exchange->ordered;
	if (exchange->lun->state == LUN_STOPPED) {
		exchange_finish(exchange, SENSE_NEEDS_OPERATOR);
		return;
	}
	if (exchange->command.length && exchange->command.kind < CDB_SYNCHRONIZE)
		classify(exchange);
	exchange->step(exchange);
}

int exchange_begin(struct exchange *exchange)
{
	struct scsi_cmd *cmd = exchange->cmd;

	if (list_empty(&exchange->lun->held) && may_start(exchange)) {
		start(exchange);
	} else {
		set_cmd_async(cmd);
		list_add_tail(&exchange->link, &exchange->lun->held);
	}
	return cmd_async(cmd) ? SAM_STAT_GOOD : scsi_get_result(cmd);
}

void exchange_start_held(struct lun *lun)
{
	while (!list_empty(&lun->held)) {
		struct exchange *exchange = list_first_entry(&lun->held, struct exchange, link);

		/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): list_del() has moved the head */
		if (!may_start(exchange))
			return;
		list_del(&exchange->link);
		start(exchange);
	}
}
