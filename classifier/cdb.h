/* The block commands' CDBs: where they point, and the two fields in which a class travels. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define CDB_MAX_LENGTH 16

enum cdb_kind {
	CDB_READ,
	CDB_WRITE,
	CDB_VERIFY,
	CDB_WRITE_AND_VERIFY,
	CDB_COMPARE_AND_WRITE,
	CDB_ORWRITE,
	CDB_WRITE_SAME,
	CDB_PREFETCH,
	CDB_SYNCHRONIZE,
};

struct cdb_command {
	enum cdb_kind kind;
	uint64_t lba;
	uint32_t blocks; /* as sent, but 256 for a 6-byte zero; some kinds read 0 as "to the end" */
	uint8_t group;	 /* GROUP NUMBER, 0 to 63 */
	uint8_t duration_limit; /* 0 to 7; READ(16) and WRITE(16) only */
	bool fua;
};

/* False if the bytes are too few, or are not one of the kinds above. */
bool cdb_decode(const uint8_t *cdb, size_t length, struct cdb_command *command);
/* Writes the CDB of `length` bytes (6, 10, 12 or 16). False if there is none that says it all. */
bool cdb_encode(const struct cdb_command *command, uint8_t *cdb, size_t length);
bool cdb_writes(enum cdb_kind kind);
