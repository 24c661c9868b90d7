/*
 * What each sector of the LUN must hold, as a 32-bit checksum. Every write carries new data, so a
 * stale, misplaced or damaged sector shows. The caller keeps overlapping requests apart.
 *
 * In the file that --ledger names, version 1 is little-endian and sparse:
 *
 *	0 "DSSBENCH"  8 version u32  12 sector size u32  16 LUN size u64  24 blank u32
 *	4096 a checksum u32 for each sector: 0 never touched, 1 in doubt
 *	then a byte for each 1,024 sectors: 1 if any of them was touched
 */
#pragma once

#include <stddef.h>

#include "initiator-tools/bench/source.h"

struct checksum_table {
	struct bench_source source; /* reads back every sector whose content is known */
	struct bench_geometry lun;
	uint8_t *map, *sums, *touched;
	size_t map_size;
	bool blank;
	uint32_t zero_sum;
	uint64_t stamp, next_sector;
	uint64_t checked, first_seen, wrong; /* sectors read */
};

/* `path` may be NULL, and is created if need be. `blank`: untouched sectors must read as zeros. */
int checksums_open(struct checksum_table *checksums, const struct bench_geometry *lun,
		   const char *path, bool blank, struct error *error);
void checksums_close(struct checksum_table *checksums);
/* Starts the read-back from the first sector. */
void checksums_rewind(struct checksum_table *checksums);

/* Before a write or unmap is sent: its sectors are in doubt until it is acknowledged. */
void checksums_doubt(struct checksum_table *checksums, uint64_t offset, uint64_t length);
void checksums_make_data(struct checksum_table *checksums, void *data, uint64_t offset,
			 uint64_t length);
/* After the acknowledgement. NULL stands for zeros. */
void checksums_record(struct checksum_table *checksums, const void *data, uint64_t offset,
		      uint64_t length);
/* 0, or -EILSEQ with a message about the first wrong sector. */
int checksums_check(struct checksum_table *checksums, const void *data, uint64_t offset,
		    uint64_t length, struct error *error);
