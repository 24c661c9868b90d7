/*
 * What the host remembers of each disk in each cache, in a small file of its state folder. It
 * speaks when the SSD cannot: when that is missing, replaced, rolled back or not named at all. It
 * only adds evidence, so a host without records serves whatever the SSD confirms.
 *
 * All of it blocks, and is safe on any thread.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "backing/io/io.h"

#define HOST_RECORD_TEXT_SIZE 512

enum host_state {
	HOST_CLEAN,	/* the disk is whole */
	HOST_DIRTY,	/* the cache may have data that the disk lacks */
	HOST_DETACHED,	/* the cache has forgotten the disk */
	HOST_BYPASSED,	/* the disk was whole, and went on where the cache could not hear of it */
	HOST_DISCARDED, /* the same, and whatever was dirty has been rescued or given up */
};

struct host_record {
	enum host_state state;
	uint64_t serial; /* the SSD had stored this number for the disk before it was recorded */
	uint64_t size;
	uint64_t modified_ns; /* of a file that was closed in order, or 0 */
	bool overtaken;	      /* the cache has found the disk changed under its dirty data */
	uint64_t written_at;  /* in seconds since 1970; writing sets it */
	char uuid[33];	      /* the cache's, in hexadecimal */
	char identity[DEVICE_IDENTITY_SIZE], cache_identity[DEVICE_IDENTITY_SIZE];
	char path[PATH_MAX], cache_path[PATH_MAX];
	char label[HOST_RECORD_TEXT_SIZE];
	char options[PATH_MAX]; /* the LUN's whole bsopts, or empty if no LUN has served it */
};

/* A record is named by its `uuid` and `identity`. Writing is atomic and durable. */
int host_record_write(const struct host_record *record);
bool host_record_read(struct host_record *record, const char *uuid, const char *identity);
/* 0 if there is no such record afterwards. */
int host_record_remove(const struct host_record *record);
/* Visits every record, which the visitor may change and write. */
void host_record_each(void (*visit)(struct host_record *record, void *context), void *context);
