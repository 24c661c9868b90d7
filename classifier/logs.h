/*
 * Writes that may belong to a log although no LOG range says so yet. A log's owner learns where it
 * lies only after the file system has chosen, and cannot hold back the writer meanwhile. So for a
 * minute the target gives the benefit of the doubt:
 *
 *  - to blocks that were filled with zeros, which is how a log prepares a new file;
 *  - to every write while a log's ranges are missing, as they are after a restart.
 *
 * A LUN that has never had a log is not affected. Start from all zeros.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/clock.h"

#define LOG_WAIT_NS (60 * NS_PER_SECOND)
#define LOG_FILL_SLOTS 256

struct log_fill {
	uint64_t lba, end;
	uint64_t until_ns;
};

struct log_watch {
	unsigned int expected;	/* owners of LOG ranges. The LUN stores this */
	uint64_t wait_until_ns; /* for missing owners; 0 until a write finds one missing */
	struct log_fill fills[LOG_FILL_SLOTS];
	uint64_t fills_until_ns;
};

/* Call it whenever ranges have been set, with the number of owners that have LOG ranges now. */
void log_watch_count(struct log_watch *watch, unsigned int owners);
void log_watch_note_zeros(struct log_watch *watch, uint64_t lba, uint64_t blocks, uint64_t now_ns);
bool log_watch_covers(struct log_watch *watch, unsigned int owners, uint64_t lba, uint64_t now_ns);
