/*
 * Classes for I/O that takes the kernel's normal path to a LUN. There are two routes: a hint on
 * each request of a thread (Linux 6.5 and later), and a class for the sectors that a file occupies
 * (any kernel). A hint never changes data, so every failure here is safe to ignore.
 *
 * Nothing here prints, exits, raises a signal or starts a thread. Calls that talk to the target
 * block until it answers or their time runs out, so keep them off a path that must not stall.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/error.h"

/* The last class that fits in a per-request hint. */
#define HINT_LAST_REQUEST_CLASS 7

/* The calling thread's I/O priority without its hint. Read it once. */
int hint_base_priority(void);
/*
 * Tags the later I/O of this thread and its new children; class 0 ends that. One system call.
 * Use it only where a LUN's `per_request` route works: other disks give hints another meaning.
 */
int hint_set_thread_class(int base_priority, unsigned int class);

struct hint_route {
	bool works;
	struct error why; /* how it works, or why not and what to do */
};

struct hint_routes {
	char disk[64]; /* "/dev/sdb"; empty if there is no single one */
	bool foreign;  /* known not to be a LUN of tgt-dss, so there is nothing to put right */
	struct hint_route per_request, ranges;
};

struct hint_lun;

/*
 * Finds the LUN under a file, folder or block device, and which routes lead to it. It fails only
 * if `path` cannot be examined: on other disks and targets both routes say why they do not work.
 *
 * Ranges travel by SG_IO for a caller with CAP_SYS_RAWIO, and otherwise in a second iSCSI session
 * to the portal that the kernel uses. `url` (may be NULL) names the LUN for that session, where it
 * needs CHAP or the disk is not the kernel's own iSCSI disk.
 */
int hint_open(const char *path, const char *url, struct hint_lun **opened, struct error *error);
/* Ranges stay until their leases end. Accepts NULL. */
void hint_close(struct hint_lun *lun);
const struct hint_routes *hint_routes(const struct hint_lun *lun);

/* Bytes of the LUN, in whole sectors. */
struct hint_extent {
	uint64_t offset, length;
};

/* Starts zeroed. Set `count` to 0 to use it again. */
struct hint_extents {
	struct hint_extent *items;
	size_t count, capacity;
	uint64_t unplaced; /* bytes left out because the file system has not placed them yet */
};

/*
 * Appends where an open file, or a partition, lies on the LUN. Preallocated space is included.
 * -EXDEV: the file is on another file system. -EOPNOTSUPP: its place cannot be known.
 */
int hint_map(struct hint_lun *lun, int fd, struct hint_extents *extents, struct error *error);
void hint_extents_free(struct hint_extents *extents);

/* Either may be added to the class in hint_set(). */
#define HINT_SCANNED 0x100    /* streams in the range are `sequential`; the rest takes the class */
#define HINT_READS_ONLY 0x200 /* writes are classified as if the range were not there */

/* In place of a lease: an administrator's range, which the target stores. */
#define HINT_PERMANENT 0

/*
 * A handle's leased ranges are its own and share one lease, which every call below renews.
 * Any number of extents is taken. -ENOSPC: the target's table is full. -EOPNOTSUPP: the `ranges`
 * route does not work. A target that restarts forgets leased ranges, so set them again now and
 * then.
 */
int hint_set(struct hint_lun *lun, const struct hint_extents *extents, unsigned int class,
	     unsigned int lease_seconds, struct error *error);
/* Leased ranges only. Permanent ones are cleared by setting class 0. */
int hint_clear(struct hint_lun *lun, const struct hint_extents *extents, struct error *error);
/* Clears the ranges and makes their cached blocks the next to go: for a deleted temporary file. */
int hint_evict(struct hint_lun *lun, const struct hint_extents *extents, struct error *error);

/* Extents with a class each, flags included. */
struct hint_group {
	const struct hint_extents *extents;
	unsigned int class;
};

/* Makes these the handle's only leased ranges, or the LUN's only permanent ones. 0 groups: none. */
int hint_replace(struct hint_lun *lun, const struct hint_group *groups, size_t count,
		 unsigned int lease_seconds, struct error *error);
/* Acts for the owner of that number (not 0) from now on. Each handle starts with a random one. */
void hint_set_owner(struct hint_lun *lun, uint64_t owner);

struct vendor_page;

/* The target's classes and this LUN's counters. It needs the `ranges` route. */
int hint_read_page(struct hint_lun *lun, struct vendor_page *page, struct error *error);
