/*
 * Whether a disk could store a write. The cache acknowledges writes long before the disk sees
 * them, so it asks the kernel beforehand whether the disk has turned read-only, has shrunk or
 * has been deleted.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct volume;

struct writable {
	uint64_t until_ns; /* the rest holds until then */
	bool read_only;
	bool had_name, deleted; /* what is written to a deleted file goes with it */
	bool taken;		/* by another server */
	uint64_t missing;	/* bytes that the disk has lost from its end */
};

/* For a write that ends at byte `end`: 0, -EROFS or -ENOSPC. Never waits for the disk. */
int writable_check(struct volume *volume, uint64_t end);
/* Notices trouble and its end, even if no host tries to write. */
void writable_tick(struct volume *volume);
