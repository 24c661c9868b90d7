/* The worker's view of the file systems that hold the cluster, and of the LUN under each. */
#pragma once

#include "initiator-tools/postgres/status.h"

struct pg_lun {
	dev_t device;
	struct hint_volume *hints;
	struct lun_status *status;
	uint64 retry_at;
	uint64 sent_at; /* its ranges; 0 if the target does not have them */
	bool ever_sent, broken, in_use;
};

/*
 * Looks for new and dropped tablespaces and for ranges that a target has lost, and tries failed
 * LUNs again when it is time. With `afresh`, examines every LUN anew.
 */
void luns_refresh(uint64 now, bool afresh);
/* NULL for a file system that is not known. Valid until luns_refresh(). */
struct pg_lun *luns_find(dev_t device);
/* NULL past the last. */
struct pg_lun *luns_at(int index);
/* Where the cluster's temporary files go, as a list of paths. */
List *luns_temp_folders(void);

bool lun_takes_ranges(const struct pg_lun *lun);
bool lun_takes_hints(const struct pg_lun *lun);
/* Counts a failure and logs it unless it repeats the last. A `broken` LUN is opened again. */
void lun_failed(struct pg_lun *lun, const struct error *error, bool broken);

/* Shows the LUNs to the back ends. Returns whether the worker has work to do on any. */
bool luns_publish(void);
