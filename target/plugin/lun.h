/*
 * A disk served through a cache. It outlives tgt's logical unit, until its last request has ended
 * and its disk is closed.
 *
 *   WAITING -> CHECKING -> READY -> DRAINING -> RELEASING -> STOPPED
 *      ^------------------- to another cache -------'          |
 *      '------------------- a refused LUN is tried again ------'
 */
#pragma once

#include "classifier/resolver.h"
#include "target/admin/lun_settings.h"
#include "target/plugin/refusal.h"

enum lun_state {
	LUN_WAITING,  /* for the cache to load, or for the disk's last user to let go */
	LUN_CHECKING, /* that the disk is the right one */
	LUN_READY,
	LUN_DRAINING,
	LUN_RELEASING,
	LUN_STOPPED, /* deleted, or refused: see `refusal` */
};

/* What a refusal does to the request that opens a LUN. */
enum lun_on_refusal {
	LUN_STAY,	   /* it succeeds, and the LUN stays offline */
	LUN_FAIL_AND_STAY, /* the logical unit was there before */
	LUN_FAIL_AND_DELETE,
};

struct lun {
	struct list_head link;
	struct scsi_lu *unit; /* NULL once tgt has deleted it */
	char *path, *label, *bsopts;
	char *cache_path; /* of the cache that it joined last */
	enum lun_state state;
	struct error error;

	struct shared_cache *shared;
	struct volume *volume;
	struct shared_cache *successor; /* where it goes once released */
	struct shared_cache *fallback;	/* where it returns if the successor refuses it */
	bool has_served;
	struct watcher watcher;
	struct cache_job release;

	struct reply_hold reply; /* tgtadm waits for the LUN to start or to stop */
	enum lun_on_refusal on_refusal;
	bool unwanted; /* tgtadm is told that there is no such LUN, so it is to be deleted */
	struct refusal refusal;

	json_t *fixed_settings; /* from bsopts */
	json_t *note;		/* kept here too, to go with the LUN to another cache */
	struct lun_settings settings;
	struct resolver resolver;
	uint64_t requests_by_source[CLASS_SOURCES];

	struct list_head held; /* exchanges that may not start yet */
	unsigned int running, running_alone;
	bool barrier; /* an ORDERED exchange is running */
};

/*
 * For tgtadm's requests, which wait for the outcome. NULL if the request is to fail, and that is
 * known at once; the cause is then in the log. A LUN that is returned may be starting, or refused.
 */
struct lun *lun_open(struct scsi_lu *unit, const char *path, const struct lun_options *options,
		     enum lun_on_refusal on_refusal);
void lun_close(struct lun *lun);

static inline uint64_t lun_sectors(const struct scsi_lu *unit)
{
	return unit->size >> unit->blk_shift;
}

/* Looks at the LUN's state and held exchanges after the next poll. */
void lun_attend(struct lun *lun);
/* Takes up the stored settings and the disk's size. */
void lun_refresh(struct lun *lun);
/* Holds new commands, lets the others end, and goes on in another cache. */
void lun_move(struct lun *lun, struct shared_cache *successor);
