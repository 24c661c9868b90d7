/*
 * The files that have range classes. In each pass the worker says which it wants, and
 * files_sync_ranges() restates a LUN's ranges if they have changed or their lease is running out.
 */
#pragma once

#include "initiator-tools/postgres/luns.h"

struct file_facts {
	struct pg_lun *lun;
	uint64 inode, born;
	int64 size, allocated;
};

/* False if `path` is no regular file on a known file system. */
bool files_examine(const char *path, struct file_facts *facts);

/*
 * Of several classes for one file in one pass, the lowest number wins, and `sequential` beside
 * it leaves the target to tell the scan from the probes.
 */
void files_want(const char *path, const struct file_facts *facts, uint8 io_class);
void files_sync_ranges(uint64 now);
