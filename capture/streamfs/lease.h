/*
 * One writer for a volume, among any number of hosts, with nothing but reads and writes.
 *
 * The holder keeps changing a sector. A contender that sees it change is refused; one that sees it
 * stand still for LEASE_EXPIRY_MS, or can prove the holder dead, takes over. A holder that has not
 * renewed for half that time must acquire again before it writes.
 */
#pragma once

#include "capture/streamfs/volume.h"

#define LEASE_EXPIRY_MS 10000
#define LEASE_RENEWAL_MS 2000

struct lease {
	struct streamfs_volume *volume;
	struct layout_lease mine;
	int64_t renewed_ms;
	uint64_t opening_commit; /* of the root that this writer started from */
};

int lease_init(struct lease *lease, struct streamfs_volume *volume, struct error *error);
/* -EBUSY if another writer is alive. */
int lease_acquire(struct lease *lease, struct error *error);
int64_t lease_age_ms(const struct lease *lease);
/* -ENOLCK if the lease may have passed to another, and must be acquired again. */
int lease_renew(struct lease *lease, struct error *error);
/* Loads the root to start from, and remembers it so that another writer's commits can be told. */
int lease_load_root(struct lease *lease, struct layout_root *root, struct root_copies *copies,
		    struct error *error);
/* After a lapse. -EBUSY if another writer has had the volume in the meantime. */
int lease_reacquire(struct lease *lease, struct error *error);
/* Call before writing. Renews a lease that is at least that old, and reacquires a lapsed one. */
int lease_keep(struct lease *lease, int64_t age_ms, struct error *error);
/* Does not flush. */
int lease_release(struct lease *lease, struct error *error);

/* Counts the time that the machine was suspended, as other hosts do. */
int64_t lease_clock_ms(void);
int lease_random(void *bytes, size_t size, struct error *error);
