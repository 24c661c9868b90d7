/*
 * A trace as accesses to 4 KiB blocks, held in memory. Of a long trace only one region of 1 MiB in
 * 2^shift is kept, with all its accesses; a cache that much smaller then behaves nearly alike. One
 * with too few regions to sample goes over them many times, and only its start is kept.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/error.h"

#define ADVISE_BLOCK_SIZE 4096
#define NEVER_READ UINT32_MAX

struct block_access {
	uint64_t number;
	uint32_t unmapped;  /* not 0: this many blocks are unmapped, and none is accessed */
	uint32_t next_read; /* the index of the block's next access if that is a read */
	uint8_t volume;
	uint8_t hint, guess; /* the host's class, if any, and the one that detection gives */
	bool write : 1;
	bool starts : 1;  /* the first block of a request */
	bool follows : 1; /* on the disk, the block before it in the trace */
};

struct accesses {
	struct block_access *list;
	size_t count, capacity;
	unsigned int shift;
	uint32_t lis_unit;				/* 0 for the other formats */
	uint64_t covered_requests, covered_blocks_read; /* of the part that `list` stands for */
	/* Of the whole trace. `footprint` is in blocks, and an estimate when sampling. */
	uint64_t requests, hinted_requests, lost_requests, blocks_read, blocks_written, footprint;
};

/* Free `list` afterwards, even on failure. Classes outside `known_classes` are no hints. A
 * `lis_unit` of 0 is guessed. */
int accesses_load(struct accesses *accesses, const char *path, uint32_t known_classes, bool exact,
		  uint32_t lis_unit, struct error *error);
