/* One job on one disk, which is opened for the purpose if no LUN has it open. */
#pragma once

#include "target/admin/host.h"

enum errand_phase {
	ERRAND_OPENING,
	ERRAND_WORKING,
	ERRAND_CLOSING,
	ERRAND_DONE,
};

struct errand {
	enum errand_phase phase;
	struct volume *volume;
	bool borrowed; /* the errand opened the disk, and closes it */
	struct cache_job job, release;
	int result;
	struct error error;
};

/* Runs `kind` on a volume that the cache remembers. */
void errand_start(struct errand *errand, struct admin_host *host, struct volume *volume,
		  enum cache_job_kind kind, bool discard);
/* Makes a disk known to the cache, or known again, and stores `note` (or NULL) with it. */
void errand_introduce(struct errand *errand, struct admin_host *host, const char *path,
		      const struct cache_attach_options *options, json_t *note);
/* Returns true once it is done. */
bool errand_step(struct errand *errand, struct admin_host *host);
