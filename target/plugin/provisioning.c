/* The commands that fill, free and report on ranges of any length. */
#include "common/bytes.h"
#include "target/plugin/steps.h"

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
void step_write_same(struct exchange *exchange)
{
	const uint8_t *pattern = scsi_get_out_buffer(exchange->cmd);
	size_t pattern_size = exchange->command.transfer;
	uint64_t remaining = exchange->command.length - exchange->position;
	size_t length = min_t(uint64_t, remaining, STEP_SIZE);

	if (!remaining) {
		exchange_finish(exchange, SENSE_GOOD);
	} else if (is_zero(pattern, pattern_size)) {
		exchange->request.keep_allocated = !exchange->command.unmap;
		exchange_submit(exchange, CACHE_ZERO, NULL, remaining);
	} else if (exchange_reserve_scratch(exchange, length)) {
		for (size_t at = 0; !exchange->position && at < length; at += pattern_size)
			memcpy(exchange->scratch + at, pattern, pattern_size);
		exchange_submit(exchange, CACHE_WRITE, exchange->scratch, length);
	}
}

void step_unmap(struct exchange *exchange)
{
	unsigned int shift = exchange->cmd->dev->blk_shift;
	uint64_t lba = 0;
	uint64_t sectors = 0;

	while (!sectors && exchange->count < exchange->command.extents)
		command_unmap_extent(scsi_get_out_buffer(exchange->cmd), exchange->count++, &lba,
				     &sectors);
	if (!sectors) {
		exchange_finish(exchange, SENSE_GOOD);
		return;
	}
	exchange->command.offset = lba << shift;
	exchange->position = 0;
	exchange_submit(exchange, CACHE_UNMAP, NULL, sectors << shift);
}

static size_t status_size(uint32_t descriptors)
{
	return STATUS_HEADER_SIZE + (size_t)descriptors * STATUS_DESCRIPTOR_SIZE;
}

/* A sector of the LUN is unmapped only if all of it is. */
static void describe_extent(struct exchange *exchange)
{
	const struct cache_request *request = &exchange->request;
	unsigned int shift = exchange->cmd->dev->blk_shift;
	uint8_t *descriptor = exchange->scratch + status_size(exchange->count++);
	bool mapped = request->extent_mapped || !(request->extent_length >> shift);
	uint64_t sectors = (request->extent_length + (mapped ? (1U << shift) - 1 : 0)) >> shift;

	memset(descriptor, 0, STATUS_DESCRIPTOR_SIZE);
	store_be64(descriptor, request->offset >> shift);
	store_be32(descriptor + 8, sectors);
	descriptor[12] =
		mapped || !exchange->cmd->dev->attrs.thinprovisioning ? 0 : STATUS_DEALLOCATED;
	exchange->position = request->offset - exchange->command.offset + (sectors << shift);
}

void step_lba_status(struct exchange *exchange)
{
	uint64_t longest = (uint64_t)(UINT32_MAX - 7) << exchange->cmd->dev->blk_shift;

	if (!exchange_reserve_scratch(exchange, status_size(STATUS_MAX_DESCRIPTORS)))
		return;
	if (exchange->position)
		describe_extent(exchange);
	if (exchange->position < exchange->command.length &&
	    exchange->count < STATUS_MAX_DESCRIPTORS &&
	    (!exchange->count || status_size(exchange->count + 1) <= exchange->command.transfer)) {
		exchange_submit(exchange, CACHE_EXTENT, NULL,
				min(exchange->command.length - exchange->position, longest));
		return;
	}

	size_t length = min_t(uint64_t, status_size(exchange->count), exchange->command.transfer);

	memset(exchange->scratch, 0, STATUS_HEADER_SIZE);
	store_be32(exchange->scratch, status_size(exchange->count) - 4);
	if (length)
		memcpy(scsi_get_in_buffer(exchange->cmd), exchange->scratch, length);
	scsi_set_in_resid_by_actual(exchange->cmd, length);
	exchange_finish(exchange, SENSE_GOOD);
}
