/*
 * A disk's *tag* names the cache that may have dirty data for it. Unlike a host's record it goes
 * with the disk, so it speaks on every server. Only a Ceph image has room for one.
 *
 * It is set before the first dirty block is stored, and stays while the cache writes back, so that
 * no write waits for a disk that stalls. It goes once the host's record says that the disk is
 * whole.
 */
#pragma once

#include "backing/io/io.h"

struct volume;

struct disk_tag {
	char *own;    /* "UUID SERVER PATH"; NULL unless the disk is accepted, and can have one */
	bool is_own;  /* the disk has that */
	bool is_none; /* it has no tag */
	bool writing, setting, closing;
	uint64_t retry_ns; /* not 0 after a failure */
	struct io io;
};

/* Blocks. Refuses a disk that another server's cache may have dirty data for. `uuid` may be "". */
int tag_check_others(const struct device *disk, const char *uuid, const char *identity,
		     const char *path, struct error *error);
/* Refuses dirty blocks that were given up elsewhere. */
int tag_check_own(const struct volume *volume, const char *path, struct error *error);

/* The disk is accepted. Returns 0 or -ENOMEM. */
int tag_begin(struct volume *volume);
void tag_advance(struct volume *volume);
/* Call either until it returns true. The second comes before the disk is closed. */
bool tag_sync(struct volume *volume);
bool tag_close(struct volume *volume);

static inline bool tag_is_missing(const struct disk_tag *tag)
{
	return tag->own && !tag->is_own;
}
