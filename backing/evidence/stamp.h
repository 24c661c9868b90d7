/*
 * A stamp is what the kernel knows of the last write to a disk: a file's times, or a block
 * device's write counters. Two stamps tell whether the disk was written between them, without
 * reading it. doc/cache.md says what counts as proof, and what that can miss.
 */
#pragma once

#include "backing/identity/verdict.h"
#include "backing/io/io.h"

/* Of the source of a block device's stamp. The others tell the devices of one boot apart. */
#define STAMP_BOOT_BITS UINT64_C(0xffffffff00000000)

struct stamp {
	uint64_t source;  /* whose times or counters these are; 0 if there are none */
	uint64_t writes;  /* moves only when the disk is written: mtime, or its own counters */
	uint64_t changes; /* moves for other reasons too: ctime, or the counters beneath it */
	bool timed;	  /* they are times */
	bool durable;	  /* and a power cut cannot set them back */
	bool proves;	  /* no write can leave the stamp as it is */
};

/* Blocks. The disk must be flushed. `durably` also syncs a file's times. */
void stamp_take(struct device *disk, bool durably, struct stamp *stamp);
enum stamp_evidence stamp_compare(const struct stamp *earlier, const struct stamp *later);
