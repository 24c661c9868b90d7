/*
 * A disk served through a cache. It outlives tgt's logical unit, until its last request has ended
 * and its disk is closed. Anybody may read it; each group of fields names the file that writes it.
 */
#pragma once

#include "classifier/resolver.h"
#include "target/plugin/lun/refusal.h"
#include "target/plugin/lun/reservation_store.h"
#include "target/plugin/tgt/unit.h"

enum lun_state {
	LUN_WAITING,  /* for the cache to load, or for the disk's last user to let go */
	LUN_CHECKING, /* that the disk is the right one */
	LUN_READY,
	LUN_DRAINING,  /* new tasks are held, and running ones end */
	LUN_RELEASING, /* the engine closes the disk */
	LUN_STOPPED,   /* deleted, or refused: see `refusal` */
};

/* What a refusal does to the request that opens a LUN. */
enum lun_on_refusal {
	LUN_STAY,	   /* it succeeds, and the LUN stays offline */
	LUN_FAIL_AND_STAY, /* the logical unit was there before */
	LUN_FAIL_AND_DELETE,
};

struct task_set {
	struct list_head all;
	struct list_head held;		    /* tasks that may not start yet */
	unsigned int running;		    /* those in the background too */
	unsigned int background, preempted; /* of those */
	bool barrier;			    /* an ORDERED task is running */
};

struct lun {
	/* lifecycle.c */
	struct list_head link;
	struct scsi_lu *unit; /* NULL once tgt has deleted it */
	char *path, *label, *bsopts;
	char *mirror_path; /* from its bsopts, or NULL */
	char *cache_path;  /* of the cache that it joined last */
	enum lun_state state;
	struct error error;

	struct shared_cache *shared;
	struct volume *volume;
	struct shared_cache *successor; /* where it goes once released */
	struct shared_cache *fallback;	/* where it returns if the successor refuses it */
	bool has_served;
	bool clustered; /* Pacemaker has created it */
	struct deferred watcher;
	struct cache_job release;

	struct reply_hold reply; /* tgtadm waits for the LUN to start or to stop */
	enum lun_on_refusal on_refusal;
	bool delete_pending; /* tgtadm is told that there is no such LUN, so it is to be deleted */
	struct refusal refusal;

	/* config.c */
	json_t *fixed_settings; /* from bsopts */
	json_t *note;		/* kept here too, to go with the LUN to another cache */
	struct lun_settings settings;
	struct resolver resolver;
	uint64_t requests_by_source[CLASS_SOURCES];

	/* reservation_store.c */
	struct reservation_store reservations;

	/* task_set.h */
	struct task_set tasks;
};

static inline bool lun_is_fenced(const struct lun *lun)
{
	return lun->state == LUN_READY && volume_is_fenced(lun->volume);
}
