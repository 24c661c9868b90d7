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
/* The same for another process of this user. Its priority stays as it is. */
int hint_set_process_class(int pid, unsigned int class);

struct hint_route {
	bool works;
	bool partly;	  /* it is worth using, but some requests lose their class */
	struct error why; /* how it works, or why not and what to do */
};

struct hint_routes {
	char disk[144]; /* "/dev/sdb" or "/dev/mapper/mpatha"; empty if there are several */
	bool foreign;	/* known not to be a LUN of tgt-dss, so there is nothing to put right */
	struct hint_route per_request, ranges;
	bool takes_logs; /* ranges work, and every LUN knows HINT_LOG */
};

/* A block device, and the LUNs under it. */
struct hint_volume;

/*
 * Finds the LUNs under a file, folder or block device, and which routes lead there. It fails only
 * if `path` cannot be examined: on other disks and targets both routes say why they do not work.
 *
 * Ranges travel by SG_IO for a caller with CAP_SYS_RAWIO, and otherwise in a second iSCSI session
 * to a portal that the kernel uses. `url` (may be NULL) names the LUN for that session, where it
 * needs CHAP or the disk is not the kernel's own iSCSI disk. Its account serves for all the
 * volume's paths and LUNs.
 */
int hint_open(const char *path, const char *url, struct hint_volume **opened, struct error *error);
/* Ranges stay until their leases end. Accepts NULL. */
void hint_close(struct hint_volume *volume);
const struct hint_routes *hint_routes(const struct hint_volume *volume);

/*
 * Whether the volume has been moved, resized, set up or given other paths since it was opened. If
 * so, open it again and restate its ranges; extents stay valid. It never waits for a target.
 */
bool hint_is_outdated(const struct hint_volume *volume);

/* Bytes of the volume, in whole sectors. */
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
 * Appends where an open file, or a partition, lies on the volume. Preallocated space is included.
 * -EXDEV: the file is on another file system. -EOPNOTSUPP: its place cannot be known.
 */
int hint_map(struct hint_volume *volume, int fd, struct hint_extents *extents, struct error *error);
void hint_extents_free(struct hint_extents *extents);
/* How many ranges the extents make on all LUNs, and their bytes. Other disks' parts are left out.
 */
size_t hint_count_ranges(const struct hint_volume *volume, const struct hint_extents *extents,
			 uint64_t *bytes);

/* Any may be added to the class in hint_set(). */
#define HINT_SCANNED 0x100    /* streams in the range are `sequential`; the rest takes the class */
#define HINT_READS_ONLY 0x200 /* writes are classified as if the range were not there */
#define HINT_LOG                                                                        \
	0x400 /* no hint or detection makes a write `sequential`; older targets omit it \
	       */

/* In place of a lease: an administrator's range, which the target stores. */
#define HINT_PERMANENT 0

/*
 * A handle's leased ranges are its own and share one lease, which every call below renews.
 * Any number of extents is taken. A LUN that fails does not keep the others from getting theirs.
 * -ENOSPC: the target's table is full. -EOPNOTSUPP: the `ranges`
 * route does not work. A target that restarts forgets leased ranges: see hint_check_leases().
 */
int hint_set(struct hint_volume *volume, const struct hint_extents *extents, unsigned int class,
	     unsigned int lease_seconds, struct error *error);
/* Leased ranges only. Permanent ones are cleared by setting class 0. */
int hint_clear(struct hint_volume *volume, const struct hint_extents *extents, struct error *error);
/* Clears the ranges and makes their cached blocks the next to go: for a deleted temporary file. */
int hint_evict(struct hint_volume *volume, const struct hint_extents *extents, struct error *error);

/* Extents with a class each, flags included. */
struct hint_group {
	const struct hint_extents *extents;
	unsigned int class;
};

/* Makes these the handle's only leased ranges, or its LUNs' only permanent ones. 0 groups: none. */
int hint_replace(struct hint_volume *volume, const struct hint_group *groups, size_t count,
		 unsigned int lease_seconds, struct error *error);
/*
 * Asks the LUNs whether leased ranges have gone since the last call, as they do when a target
 * restarts. A LUN counts all owners' together, so `lost` may be a false alarm.
 */
int hint_check_leases(struct hint_volume *volume, bool *lost, struct error *error);
/* Acts for the owner of that number (not 0) from now on. Each handle starts with a random one. */
void hint_set_owner(struct hint_volume *volume, uint64_t owner);
