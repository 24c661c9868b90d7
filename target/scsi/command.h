/*
 * Checks block commands against SBC and turns them into byte ranges. Needs no tgt. Whatever it
 * accepts lies within the LUN and within the buffers that came with it.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "classifier/cdb.h"
#include "target/scsi/sense.h"

/* What tgt's Block Limits page promises, in sectors. */
#define COMMAND_MAX_COMPARE_AND_WRITE 128

/* The kinds of enum cdb_kind, and two that carry no class. */
enum {
	COMMAND_UNMAP = CDB_SYNCHRONIZE + 1,
	COMMAND_LBA_STATUS,
	COMMAND_KINDS,
};

enum command_comparison {
	COMPARE_NOTHING,
	COMPARE_ALL,
	COMPARE_EACH_SECTOR, /* with the one sector that was sent */
};

struct command_context {
	uint64_t sectors;
	unsigned int sector_shift;
	bool thin, read_only;
	uint32_t reply_capacity;
	const uint8_t *data; /* what the initiator sent */
	uint32_t data_length;
};

struct block_command {
	unsigned int kind;
	struct cdb_command cdb;	 /* for the kinds that carry a class */
	uint64_t offset, length; /* the bytes to act on; a short buffer shortens a read or write */
	uint64_t transfer;	 /* the bytes that the CDB says will move, for the residual */
	enum command_comparison comparison;
	uint32_t extents; /* UNMAP: how many descriptors there are */
	bool force_unit_access, unmap, immediate;
};

enum sense command_decode(struct block_command *command, const uint8_t cdb[CDB_MAX_LENGTH],
			  const struct command_context *context);
/* One descriptor of an UNMAP that command_decode() accepted. */
void command_unmap_extent(const uint8_t *data, uint32_t index, uint64_t *lba, uint64_t *sectors);
