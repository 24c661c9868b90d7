/*
 * A trace as accesses to 4 KiB blocks, held in memory. Of a long trace only one block in 2^shift is
 * kept, with all its accesses; a cache that much smaller then behaves nearly alike.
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
	bool write;
};

struct accesses {
	struct block_access *list;
	size_t count, capacity;
	unsigned int shift;
	/* Of the whole trace. `footprint` is in blocks, and an estimate when sampling. */
	uint64_t requests, hinted_requests, lost_requests, blocks_read, blocks_written, footprint;
};

/* Free `list` afterwards, even on failure. Classes outside `known_classes` are no hints. */
int accesses_load(struct accesses *accesses, const char *path, uint32_t known_classes, bool exact,
		  struct error *error);
