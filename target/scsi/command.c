#include "target/scsi/command.h"

#include "common/bytes.h"
#include "common/macros.h"

/* Byte 1 of a CDB */
#define FLAG_PROTECTION 0xe0
#define FLAG_ANCHOR 0x10
#define FLAG_UNMAP 0x08
#define FLAG_STAMP_ADDRESS 0x06
#define FLAG_IMMEDIATE 0x02
#define FLAG_NO_DATA 0x01
#define FLAG_UNMAP_ANCHOR 0x01

#define UNMAP_HEADER_SIZE 8
#define UNMAP_DESCRIPTOR_SIZE 16

#define OPCODE_UNMAP 0x42
#define OPCODE_WRITE_SAME_16 0x93
#define OPCODE_SERVICE_ACTION_IN 0x9e
/* In the 6-byte commands, which lie below this, byte 1 is part of the address. */
#define FIRST_OPCODE_WITH_FLAGS 0x20

void command_unmap_extent(const uint8_t *data, uint32_t index, uint64_t *lba, uint64_t *sectors)
{
	const uint8_t *descriptor =
		data + UNMAP_HEADER_SIZE + (size_t)index * UNMAP_DESCRIPTOR_SIZE;

	*lba = load_be64(descriptor);
	*sectors = load_be32(descriptor + 8);
}

/* Every descriptor is checked first, so that a refused list changes nothing. */
static enum sense decode_unmap(struct block_command *command, const uint8_t *cdb,
			       const struct command_context *context)
{
	uint32_t stated = load_be16(cdb + 7);
	uint32_t length = MIN(stated, context->data_length);
	uint64_t lba, sectors;

	command->kind = COMMAND_UNMAP;
	if (cdb[1] & FLAG_UNMAP_ANCHOR)
		return SENSE_BAD_CDB_FIELD;
	if (!context->thin)
		return SENSE_BAD_OPCODE;
	if (context->read_only)
		return SENSE_WRITE_PROTECTED;
	command->transfer = stated;
	if (length < UNMAP_HEADER_SIZE)
		return stated ? SENSE_BAD_LIST_LENGTH : SENSE_GOOD;
	command->extents = MIN(length - UNMAP_HEADER_SIZE, load_be16(context->data + 2)) /
			   UNMAP_DESCRIPTOR_SIZE;
	for (uint32_t i = 0; i < command->extents; i++) {
		command_unmap_extent(context->data, i, &lba, &sectors);
		if (lba > context->sectors || sectors > context->sectors - lba)
			return SENSE_OUT_OF_RANGE;
	}
	return SENSE_GOOD;
}

static enum sense decode_lba_status(struct block_command *command, const uint8_t *cdb,
				    const struct command_context *context)
{
	uint64_t lba = load_be64(cdb + 2);

	command->kind = COMMAND_LBA_STATUS;
	if (lba >= context->sectors)
		return SENSE_OUT_OF_RANGE;
	command->offset = lba << context->sector_shift;
	command->length = (context->sectors - lba) << context->sector_shift;
	command->transfer = MIN(load_be32(cdb + 10), context->reply_capacity);
	return SENSE_GOOD;
}

static enum sense decode_write_same(struct block_command *command, const uint8_t *cdb,
				    const struct command_context *context)
{
	bool no_data = cdb[0] == OPCODE_WRITE_SAME_16 && (cdb[1] & FLAG_NO_DATA);

	command->unmap = cdb[1] & FLAG_UNMAP;
	command->transfer = no_data ? 0 : 1U << context->sector_shift;
	if ((cdb[1] & (FLAG_ANCHOR | FLAG_STAMP_ADDRESS)) || (command->unmap && !context->thin))
		return SENSE_BAD_CDB_FIELD;
	return context->data_length == command->transfer ? SENSE_GOOD : SENSE_BAD_LIST_LENGTH;
}

/* Flags that need no range. They are refused ahead of a bad range, as tgt's own back ends do. */
static enum sense decode_flags(struct block_command *command, const uint8_t *cdb,
			       const struct command_context *context)
{
	unsigned int byte_check = (cdb[1] >> 1) & 3;

	if (cdb[0] < FIRST_OPCODE_WITH_FLAGS)
		return SENSE_GOOD;
	if (command->kind != CDB_PREFETCH && command->kind != CDB_SYNCHRONIZE &&
	    (cdb[1] & FLAG_PROTECTION))
		return SENSE_BAD_CDB_FIELD;
	switch (command->kind) {
	case CDB_WRITE_SAME:
		return decode_write_same(command, cdb, context);
	case CDB_PREFETCH:
		command->immediate = cdb[1] & FLAG_IMMEDIATE;
		return SENSE_GOOD;
	case CDB_SYNCHRONIZE:
		return cdb[1] & FLAG_IMMEDIATE ? SENSE_BAD_CDB_FIELD : SENSE_GOOD;
	case CDB_VERIFY:
		command->comparison = byte_check == 3 ? COMPARE_EACH_SECTOR
				      : byte_check    ? COMPARE_ALL
						      : COMPARE_NOTHING;
		return byte_check == 2 ? SENSE_BAD_CDB_FIELD : SENSE_GOOD;
	case CDB_WRITE_AND_VERIFY:
		command->comparison = byte_check ? COMPARE_ALL : COMPARE_NOTHING;
		command->force_unit_access = true;
		return byte_check > 1 ? SENSE_BAD_CDB_FIELD : SENSE_GOOD;
	default:
		command->force_unit_access = command->cdb.fua;
		return SENSE_GOOD;
	}
}

static enum sense decode_transfer(struct block_command *command,
				  const struct command_context *context)
{
	uint64_t sector_size = 1U << context->sector_shift;

	switch (command->kind) {
	case CDB_READ:
		command->transfer = command->length;
		command->length = MIN(command->length, context->reply_capacity);
		return SENSE_GOOD;
	case CDB_WRITE:
	case CDB_WRITE_AND_VERIFY:
		command->transfer = command->length;
		command->length = MIN(command->length, context->data_length);
		return SENSE_GOOD;
	case CDB_COMPARE_AND_WRITE:
		command->transfer = 2 * command->length;
		return command->length > COMMAND_MAX_COMPARE_AND_WRITE * sector_size ||
				       command->transfer != context->data_length
			       ? SENSE_BAD_CDB_FIELD
			       : SENSE_GOOD;
	case CDB_ORWRITE:
		command->transfer = command->length;
		break;
	case CDB_VERIFY:
		if (command->comparison == COMPARE_ALL)
			command->transfer = command->length;
		if (command->comparison == COMPARE_EACH_SECTOR && command->length)
			command->transfer = sector_size;
		break;
	default:
		break;
	}
	return command->transfer > context->data_length ? SENSE_BAD_CDB_FIELD : SENSE_GOOD;
}

enum sense command_decode(struct block_command *command, const uint8_t cdb[CDB_MAX_LENGTH],
			  const struct command_context *context)
{
	*command = (struct block_command){ 0 };
	if (cdb[0] == OPCODE_UNMAP)
		return decode_unmap(command, cdb, context);
	if (cdb[0] == OPCODE_SERVICE_ACTION_IN)
		return decode_lba_status(command, cdb, context);
	if (!cdb_decode(cdb, CDB_MAX_LENGTH, &command->cdb))
		return SENSE_BAD_OPCODE;
	command->kind = command->cdb.kind;

	enum sense sense = decode_flags(command, cdb, context);
	uint64_t lba = command->cdb.lba;
	uint64_t sectors = command->cdb.blocks;

	if (sense)
		return sense;
	if (context->read_only && cdb_writes(command->cdb.kind))
		return SENSE_WRITE_PROTECTED;
	if (lba >= context->sectors || sectors > context->sectors - lba)
		return SENSE_OUT_OF_RANGE;
	if (!sectors && (command->kind == CDB_WRITE_SAME || command->kind == CDB_PREFETCH))
		sectors = context->sectors - lba;
	command->offset = lba << context->sector_shift;
	command->length = sectors << context->sector_shift;
	return decode_transfer(command, context);
}
