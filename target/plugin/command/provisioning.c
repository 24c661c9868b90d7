/* The commands that fill, free and report on ranges of any length. */
#include "common/bytes.h"
#include "target/plugin/command/steps.h"

#define STATUS_HEADER_SIZE 8
#define STATUS_DESCRIPTOR_SIZE 16
#define STATUS_DEALLOCATED 1
/* An initiator asks again from where the list ends. */
#define STATUS_MAX_DESCRIPTORS 256

static bool is_zero(const uint8_t *bytes, size_t length)
{
	return !length || (!bytes[0] && !memcmp(bytes, bytes + 1, length - 1));
}

/* The range reads back as the pattern, so the UNMAP bit counts only with zeros. */
void step_write_same(struct scsi_task *task)
{
	const uint8_t *pattern = scsi_get_out_buffer(task->cmd);
	size_t pattern_size = task->command.transfer;
	uint64_t remaining = task->command.length - task->position;
	size_t length = min_t(uint64_t, remaining, STEP_SIZE);

	if (!remaining) {
		scsi_task_finish(task, SENSE_GOOD);
	} else if (is_zero(pattern, pattern_size)) {
		task->request.keep_allocated = !task->command.unmap;
		scsi_task_submit(task, CACHE_ZERO, NULL, remaining);
	} else if (scsi_task_reserve_scratch(task, length)) {
		for (size_t at = 0; !task->position && at < length; at += pattern_size)
			memcpy(task->scratch + at, pattern, pattern_size);
		scsi_task_submit(task, CACHE_WRITE, task->scratch, length);
	}
}

void step_unmap(struct scsi_task *task)
{
	unsigned int shift = task->cmd->dev->blk_shift;
	uint64_t lba = 0;
	uint64_t sectors = 0;

	while (!sectors && task->count < task->command.extents)
		command_unmap_extent(scsi_get_out_buffer(task->cmd), task->count++, &lba, &sectors);
	if (!sectors) {
		scsi_task_finish(task, SENSE_GOOD);
		return;
	}
	task->command.offset = lba << shift;
	task->position = 0;
	scsi_task_submit(task, CACHE_UNMAP, NULL, sectors << shift);
}

static size_t status_size(uint32_t descriptors)
{
	return STATUS_HEADER_SIZE + (size_t)descriptors * STATUS_DESCRIPTOR_SIZE;
}

/* A sector of the LUN is unmapped only if all of it is. */
static void describe_extent(struct scsi_task *task)
{
	const struct cache_request *request = &task->request;
	unsigned int shift = task->cmd->dev->blk_shift;
	uint8_t *descriptor = task->scratch + status_size(task->count++);
	bool mapped = request->extent_mapped || !(request->extent_length >> shift);
	uint64_t sectors = (request->extent_length + (mapped ? (1U << shift) - 1 : 0)) >> shift;

	memset(descriptor, 0, STATUS_DESCRIPTOR_SIZE);
	store_be64(descriptor, request->offset >> shift);
	store_be32(descriptor + 8, sectors);
	descriptor[12] = mapped || !task->cmd->dev->attrs.thinprovisioning ? 0 : STATUS_DEALLOCATED;
	task->position = request->offset - task->command.offset + (sectors << shift);
}

void step_lba_status(struct scsi_task *task)
{
	uint64_t longest = (uint64_t)(UINT32_MAX - 7) << task->cmd->dev->blk_shift;

	if (!scsi_task_reserve_scratch(task, status_size(STATUS_MAX_DESCRIPTORS)))
		return;
	if (task->position)
		describe_extent(task);
	if (task->position < task->command.length && task->count < STATUS_MAX_DESCRIPTORS &&
	    (!task->count || status_size(task->count + 1) <= task->command.transfer)) {
		scsi_task_submit(task, CACHE_EXTENT, NULL,
				 min(task->command.length - task->position, longest));
		return;
	}

	size_t length = min_t(uint64_t, status_size(task->count), task->command.transfer);

	memset(task->scratch, 0, STATUS_HEADER_SIZE);
	store_be32(task->scratch, status_size(task->count) - 4);
	if (length)
		memcpy(scsi_get_in_buffer(task->cmd), task->scratch, length);
	scsi_set_in_resid_by_actual(task->cmd, length);
	scsi_task_finish(task, SENSE_GOOD);
}
