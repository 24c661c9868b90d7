/* The commands that move or compare data. */
#include "target/plugin/command/steps.h"
#include "target/plugin/tgt/data_in.h"

static uint64_t remaining(const struct scsi_task *task)
{
	return task->position < task->command.length ? task->command.length - task->position : 0;
}

static uint64_t whole_sectors(uint64_t length)
{
	return min_t(uint64_t, length - length % CACHE_SECTOR_SIZE, CACHE_MAX_TRANSFER);
}

static const uint8_t *sent_for(const struct scsi_task *task, const struct cache_request *request)
{
	return (const uint8_t *)scsi_get_out_buffer(task->cmd) +
	       (request->offset - task->command.offset);
}

/* An initiator's buffer may end within a sector, which then goes through the scratch buffer. */
void step_read(struct scsi_task *task)
{
	uint64_t tail = task->command.length % CACHE_SECTOR_SIZE;

	if (!task->position && !tail)
		data_in_prepare(task->cmd, task->command.offset, task->command.length,
				&task->request);

	uint8_t *buffer = scsi_get_in_buffer(task->cmd);

	if (remaining(task) >= CACHE_SECTOR_SIZE) {
		scsi_task_submit(task, CACHE_READ, buffer + task->position,
				 whole_sectors(remaining(task)));
	} else if (remaining(task)) {
		if (scsi_task_reserve_scratch(task, CACHE_SECTOR_SIZE))
			scsi_task_submit(task, CACHE_READ, task->scratch, CACHE_SECTOR_SIZE);
	} else {
		if (tail)
			memcpy(buffer + task->command.length - tail, task->scratch, tail);
		scsi_task_finish(task, SENSE_GOOD);
	}
}

static bool overlay_tail(struct cache_request *request)
{
	struct scsi_task *task = container_of(request, struct scsi_task, request);

	memcpy(request->buffer, sent_for(task, request), task->command.length % CACHE_SECTOR_SIZE);
	return true;
}

void step_write(struct scsi_task *task)
{
	uint8_t *buffer = scsi_get_out_buffer(task->cmd);

	if (remaining(task) >= CACHE_SECTOR_SIZE) {
		scsi_task_submit(task, CACHE_WRITE, buffer + task->position,
				 whole_sectors(remaining(task)));
	} else if (!remaining(task)) {
		scsi_task_finish(task, SENSE_GOOD);
	} else if (scsi_task_reserve_scratch(task, STEP_SIZE)) {
		task->request.modify = overlay_tail;
		scsi_task_submit(task, CACHE_MODIFY, task->scratch, CACHE_SECTOR_SIZE);
	}
}

void step_write_and_verify(struct scsi_task *task)
{
	if (remaining(task)) {
		step_write(task);
		return;
	}
	task->position = 0;
	task->step = step_verify;
	step_verify(task);
}

/* On a miscompare, records where it is, counted from the start of the command's range. */
static bool matches(struct scsi_task *task, uint64_t start, const uint8_t *found,
		    const uint8_t *expected, size_t length)
{
	size_t same = 0;

	if (!memcmp(found, expected, length))
		return true;
	while (found[same] == expected[same])
		same++;
	task->information = start + same;
	return false;
}

static bool last_read_matches(struct scsi_task *task)
{
	uint64_t start = task->request.offset - task->command.offset;
	uint64_t length = min(task->request.length, task->command.length - start);
	size_t sector_size = 1U << task->cmd->dev->blk_shift;

	if (task->command.comparison == COMPARE_NOTHING)
		return true;
	if (task->command.comparison == COMPARE_ALL)
		return matches(task, start, task->scratch, sent_for(task, &task->request), length);
	for (uint64_t at = 0; at < length; at += sector_size)
		if (!matches(task, start + at, task->scratch + at, scsi_get_out_buffer(task->cmd),
			     sector_size))
			return false;
	return true;
}

/* Reads even with nothing to compare, since that is what finds lost sectors. */
void step_verify(struct scsi_task *task)
{
	uint64_t length = min_t(uint64_t, roundup(remaining(task), CACHE_SECTOR_SIZE), STEP_SIZE);

	if (task->position && !last_read_matches(task))
		scsi_task_finish(task, SENSE_MISCOMPARE);
	else if (!length)
		scsi_task_finish(task, SENSE_GOOD);
	else if (scsi_task_reserve_scratch(task, length))
		scsi_task_submit(task, CACHE_READ, task->scratch, length);
}

static void modify_next(struct scsi_task *task, bool (*modify)(struct cache_request *request))
{
	uint64_t length = whole_sectors(remaining(task));

	task->request.modify = modify;
	if (!length)
		scsi_task_finish(task, SENSE_GOOD);
	else if (scsi_task_reserve_scratch(task, length))
		scsi_task_submit(task, CACHE_MODIFY, task->scratch, length);
}

static bool swap_if_equal(struct cache_request *request)
{
	struct scsi_task *task = container_of(request, struct scsi_task, request);
	const uint8_t *expected = sent_for(task, request);

	if (!matches(task, 0, request->buffer, expected, request->length)) {
		task->modify_sense = SENSE_MISCOMPARE;
		return false;
	}
	memcpy(request->buffer, expected + request->length, request->length);
	return true;
}

void step_compare_and_write(struct scsi_task *task)
{
	modify_next(task, swap_if_equal);
}

static bool set_bits(struct cache_request *request)
{
	const uint8_t *bits = sent_for(container_of(request, struct scsi_task, request), request);
	uint8_t *bytes = request->buffer;

	for (size_t i = 0; i < request->length; i++)
		bytes[i] |= bits[i];
	return true;
}

void step_or_write(struct scsi_task *task)
{
	modify_next(task, set_bits);
}

void step_prefetch(struct scsi_task *task)
{
	if (!task->position) {
		struct cache_stats stats;

		/* Anything beyond the cache's size would only push out what came before it. */
		cache_get_stats(task->lun->shared->cache, &stats);
		task->command.length =
			min(task->command.length, stats.capacity_blocks * CACHE_BLOCK_SIZE);
		if (task->command.immediate)
			scsi_task_answer_early(task);
	}
	if (remaining(task))
		scsi_task_submit(task, CACHE_PREFETCH, NULL,
				 min_t(uint64_t, remaining(task), STEP_SIZE));
	else
		scsi_task_finish(task, SENSE_GOOD);
}

void step_synchronize(struct scsi_task *task)
{
	task->command.offset = 0;
	if (task->count++)
		scsi_task_finish(task, SENSE_GOOD);
	else
		scsi_task_submit(task, CACHE_SYNC, NULL, 0);
}
