/* Our additions to SCSI, as doc/protocol.md lays them out: a command and two VPD pages. */
#pragma once

#include "classifier/class.h"
#include "classifier/ranges.h"

/* SET RANGE CLASSES, with a data-out phase */

#define VENDOR_RANGES_OPCODE 0xc1
#define VENDOR_RANGES_CDB_LENGTH 16
#define VENDOR_RANGES_LENGTH(count) (24 + 20 * (size_t)(count))

void vendor_ranges_encode_cdb(uint8_t cdb[VENDOR_RANGES_CDB_LENGTH], size_t count);
/* The length of the parameter list, or -EINVAL for an invalid field in the CDB. */
int vendor_ranges_decode_cdb(const uint8_t *cdb, size_t length);
/* Writes VENDOR_RANGES_LENGTH(command->count) bytes, and returns that. */
size_t vendor_ranges_encode(const struct range_command *command, uint8_t *bytes);
/* 0 or -EINVAL. The command points into `ranges`; range_table_apply() checks its values. */
int vendor_ranges_decode(const uint8_t *bytes, size_t length, struct range_command *command,
			 struct range ranges[RANGE_MAX_PER_COMMAND]);

/* The classes page, for INQUIRY */

#define VENDOR_PAGE_CODE 0xc1
#define VENDOR_PAGE_MAX_LENGTH 4096 /* what to ask for; later versions stay within it */

#define VENDOR_PRIORITY_BUFFER 0
#define VENDOR_PRIORITY_UNSET 0xff

/* This LUN's share of each. */
struct vendor_class {
	uint8_t priority; /* 1 to 8, or one of the two above */
	uint64_t read_requests, write_requests;
	uint64_t read_hits, write_hits, read_misses, write_misses; /* from here on, 4 KiB blocks */
	uint64_t cached_blocks, dirty_blocks;
};

struct vendor_page {
	char policy[16];
	bool duration_limits, detect;
	bool takes_logs; /* knows RANGE_LOG */
	uint8_t default_class;
	uint8_t threshold;
	uint16_t write_buffer; /* hundredths of a per cent */
	uint32_t leased_ranges, permanent_ranges;
	uint64_t capacity_blocks;
	uint64_t requests_by_source[CLASS_SOURCES];
	struct vendor_class classes[CLASS_COUNT];
};

/* The whole page with its 4-byte header. Returns its length. */
size_t vendor_page_encode(const struct vendor_page *page, uint8_t bytes[VENDOR_PAGE_MAX_LENGTH]);
/* False if it is cut short or is another vendor's page of the same number. */
bool vendor_page_decode(const uint8_t *bytes, size_t length, struct vendor_page *page);

/* The disk page, for INQUIRY */

#define VENDOR_DISK_PAGE_CODE 0xc2
#define VENDOR_DISK_PAGE_LENGTH 48
#define VENDOR_DISK_ID_SIZE 16

/* Which disk is behind a LUN. An identifier of all zeros is unknown. */
struct vendor_disk {
	bool pending;			      /* the LUN is not serving, and cannot tell yet */
	uint8_t device[VENDOR_DISK_ID_SIZE];  /* the same with any cache, and on any server */
	uint8_t lineage[VENDOR_DISK_ID_SIZE]; /* kept by the cache, and passed on to an adopted copy
					       */
};

void vendor_disk_encode(const struct vendor_disk *disk, uint8_t bytes[VENDOR_DISK_PAGE_LENGTH]);
/* False if it is cut short or is another vendor's page of the same number. */
bool vendor_disk_decode(const uint8_t *bytes, size_t length, struct vendor_disk *disk);
/* True if either identifier is the same, or if nothing was known of the earlier disk. */
bool vendor_disk_follows(const struct vendor_disk *earlier, const struct vendor_disk *later);
