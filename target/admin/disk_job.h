/* One job on one disk, which is opened for the purpose if no LUN has it open. */
#pragma once

#include "target/admin/context.h"

enum disk_job_phase {
	DISK_JOB_REACHING,
	DISK_JOB_OPENING,
	DISK_JOB_WORKING,
	DISK_JOB_CLOSING,
	DISK_JOB_DONE,
};

struct disk_job {
	enum disk_job_phase phase;
	char *path;			     /* while it is being reached */
	struct cache_attach_options options; /* its strings, and `note`, are the caller's */
	json_t *note;
	struct volume *volume;
	bool opened_disk; /* and so has to close it */
	struct cache_job job, release;
	int result;
	struct error error;
};

/* Runs `kind` on a volume that the cache remembers. */
void disk_job_start(struct disk_job *disk_job, struct admin_context *admin, struct volume *volume,
		    enum cache_job_kind kind, bool discard);
/* Makes a disk known to the cache, or known again, and stores `note` (or NULL) with it. */
void disk_job_attach(struct disk_job *disk_job, struct admin_context *admin, const char *path,
		     const struct cache_attach_options *options, json_t *note);
/* Returns true once it is done. */
bool disk_job_step(struct disk_job *disk_job, struct admin_context *admin);
