/* No CDB that is accepted may reach beyond the LUN or beyond the buffers that came with it. */
#include <stdlib.h>

#include "common/cursor.h"
#include "target/scsi/command.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static bool fits_buffers(const struct block_command *command, const struct command_context *context)
{
	switch (command->kind) {
	case CDB_READ:
		return command->length <= context->reply_capacity;
	case COMMAND_LBA_STATUS:
		return command->length && command->transfer <= context->reply_capacity;
	case CDB_COMPARE_AND_WRITE:
		return 2 * command->length == context->data_length;
	case CDB_WRITE:
	case CDB_WRITE_AND_VERIFY:
	case CDB_ORWRITE:
		return command->length <= context->data_length;
	case CDB_VERIFY:
		if (command->comparison == COMPARE_EACH_SECTOR && command->length)
			return context->data_length >> context->sector_shift;
		return command->comparison != COMPARE_ALL ||
		       command->length <= context->data_length;
	case CDB_WRITE_SAME:
		return command->transfer == context->data_length;
	default:
		return true;
	}
}

static bool fits_lun(const struct block_command *command, const struct command_context *context)
{
	uint64_t size = context->sectors << context->sector_shift;
	uint64_t lba, sectors;

	for (uint32_t i = 0; i < command->extents; i++) {
		command_unmap_extent(context->data, i, &lba, &sectors);
		if (lba > context->sectors || lba + sectors > context->sectors)
			return false;
	}
	return command->offset <= size && command->length <= size - command->offset;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	struct cursor input = cursor_over(bytes, length);
	const uint8_t *cdb = cursor_take(&input, CDB_MAX_LENGTH);
	uint8_t traits = cursor_u8(&input);
	struct command_context context = {
		.sector_shift = 9 + (traits & 3),
		.thin = !(traits & 4),
		.read_only = traits & 8,
	};
	struct block_command command;

	context.sectors = cursor_be64(&input) >> 24;
	context.reply_capacity = cursor_be32(&input);
	context.data = input.next;
	context.data_length = input.left;
	if (input.overrun || command_decode(&command, cdb, &context))
		return 0;

	bool writes = command.kind == COMMAND_UNMAP || cdb_writes(command.cdb.kind);

	if (!fits_buffers(&command, &context) || !fits_lun(&command, &context) ||
	    (writes && context.read_only))
		abort();
	return 0;
}
