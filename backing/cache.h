/*
 * The cache engine: one SSD in front of up to 255 volumes (hard disks). It knows no SCSI.
 *
 * One thread at a time uses a cache. Functions marked "blocks" wait for devices; the others never
 * do, and their work goes on in cache_poll(), which is also the only place callbacks run.
 * Failures are -errno, with a message for the operator where there is a struct error.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/io/share.h"
#include "backing/metadata/settings.h"
#include "backing/stats.h"
#include "common/error.h"

#define CACHE_BLOCK_SIZE 4096u
#define CACHE_SECTOR_SIZE 512u
#define CACHE_MAX_VOLUMES 255
/* The longest request that carries a buffer. */
#define CACHE_MAX_TRANSFER (1u << 30)

struct cache;
struct volume;
struct io_queue;

/* Making, opening and closing */

struct cache_format_options {
	uint64_t size;	 /* bytes of the device to use; 0 for all. Creates or grows a file */
	uint64_t blocks; /* or exactly this capacity, with the size following from it */
	const struct cache_settings *settings; /* NULL for the defaults */
	bool force;		/* overwrite foreign data, or a cache with dirty blocks */
	struct io_queue *queue; /* NULL for real devices */
	uint32_t spare_slots;	/* 0 for the default */
	const char *mirror;	/* a second SSD, or NULL */
};

struct cache_growth {
	uint64_t size;	       /* bytes of the device to use; 0 for all. Extends a file */
	uint64_t memory_bytes; /* the most RAM that the larger cache may need */
	uint32_t spare_slots;  /* 0 for the default */
	void (*progress)(void *context, uint64_t remaining_bytes); /* may be NULL */
	void *context;
};

struct cache_open_options {
	/* Enlarges the cache, or fails. A crash leaves the old cache or the new. May be NULL. */
	const struct cache_growth *growth;
	bool read_only;
	bool check_metadata;	 /* read and mend both copies of the journal, for a check */
	bool salvage;		 /* open despite metadata that is lost for good */
	bool choose;		 /* trust this member, though the other has writes that it lacks */
	bool named_only;	 /* fail if the path is no member, though it once was */
	const char *mirror_path; /* where else a member may be, or NULL */
	unsigned int lock_wait_ms; /* a killed process holds its lock until its I/O has landed */
	void (*log)(void *context, const char *message);
	void *log_context;
	struct io_queue *queue; /* NULL for real devices */
};

/* Blocks. */
int cache_format(const char *path, const struct cache_format_options *options, struct error *error);
/*
 * Blocks, for a time proportional to the metadata; another thread may open a cache and hand it
 * over. -EBUSY: in use, here or on another server. -EUCLEAN: metadata is lost, and only `salvage`
 * opens it. The path is that of any member of a mirror. -ESTALE: only `choose` opens it.
 */
int cache_open(const char *path, const struct cache_open_options *options, struct cache **opened,
	       struct error *error);
/* Blocks. Ends jobs and requests and releases every volume. Dirty blocks stay in the cache. */
int cache_close(struct cache *cache);

/* Driving */

/* Readable when cache_poll() has work, timers included. */
int cache_descriptor(const struct cache *cache);
/* For the owner's own blocking work: see io_start_call(). */
struct io_queue *cache_queue(const struct cache *cache);
/* Submits queued I/O in one batch, and runs completions. Call it after any batch of calls below. */
void cache_poll(struct cache *cache);
/* Blocks until something happens or the time is up, then polls. */
void cache_wait(struct cache *cache, int timeout_ms);

/* Volumes. A cache remembers each of its volumes, whether or not its disk is open. */

struct cache_attach_options {
	/* Who exports it, such as "iqn/lun", to tell swapped names from moved disks. May be NULL.
	 */
	const char *label;
	const char *lun_options; /* for the host to remember with the disk. May be NULL */
	const char *adopt_from; /* with `adopt`: the path under which it is recorded. May be NULL */
	bool adopt;		/* the operator asserts that this is the recorded disk, as it was */
	bool known_only;	/* refuse a disk that is new to the cache */
	bool read_only;
};

/*
 * Opens the disk, and refuses with nothing changed if it is the wrong one. Further checks go on in
 * the background; requests may be submitted at once and wait for them. -EINPROGRESS: a remote disk
 * is still connecting, so call again after a poll.
 */
int cache_attach(struct cache *cache, const char *path, const struct cache_attach_options *options,
		 struct volume **volume, struct error *error);
/* -EINPROGRESS while those checks run, then 0 or their failure. Release a volume that failed. */
int volume_ready(const struct volume *volume, struct error *error);
/* By the disk's identity if `path` exists and is known, else by recorded path. NULL if neither. */
struct volume *cache_find_volume(struct cache *cache, const char *path);
/*
 * Blocks. Refuses if the host knows of dirty data for the disk that this cache lacks. With NULL,
 * only if the cache is an old image of itself, or has taken the place of one with dirty data.
 */
int cache_check_current(struct cache *cache, const char *disk, struct error *error);
/* By number, below CACHE_MAX_VOLUMES. NULL if unused. */
struct volume *cache_volume(struct cache *cache, unsigned int number);
uint64_t volume_size(const struct volume *volume);
unsigned int volume_number(const struct volume *volume);
enum volume_state volume_get_state(const struct volume *volume);
/* These two are for an open volume. */
bool volume_is_read_only(struct volume *volume);
bool volume_unmaps_to_zeros(const struct volume *volume);
/* Its weight and limits at its physical disk. They hold until the disk is closed. */
void volume_set_share(struct volume *volume, const struct disk_share *share);

/* Requests */

enum cache_operation {
	CACHE_READ,
	CACHE_WRITE,
	CACHE_MODIFY,	/* reads into the buffer, calls modify(), writes it back: all as one step */
	CACHE_PREFETCH, /* loads what its class admits; counts no hits or misses */
	CACHE_ZERO,	/* any length; frees cached blocks without writing them back */
	CACHE_SYNC,	/* makes every completed write to the volume survive power loss */
	CACHE_UNMAP,  /* as CACHE_ZERO if volume_unmaps_to_zeros(); else the disk keeps its data */
	CACHE_EXTENT, /* is the data at `offset` allocated, and how far does that hold? */
};

struct loan;

struct cache_request {
	enum cache_operation operation : 8;
	uint8_t io_class;    /* below 32 */
	bool guessed;	     /* the class came from detection */
	bool durable;	     /* FUA */
	bool keep_allocated; /* CACHE_ZERO: do not punch a hole */
	bool padded;	 /* CACHE_READ: `buffer` lies in whole, aligned blocks as `offset` does */
	uint64_t offset; /* in bytes; offset and length are whole sectors */
	uint64_t length;
	void *buffer;	   /* whole, aligned blocks or `padded`, or it costs a copy */
	struct loan *loan; /* with `padded`, or NULL: takes RAM hits in the buffer's place */
	/* Returns true to write the buffer, false to end with result 0 and no change. */
	bool (*modify)(struct cache_request *request);
	/* 0; -EBADMSG for lost sectors; -ENOSPC, -EIO, -EROFS, -EINVAL, -ENOMEM; -ENOLINK if
	 * fenced. */
	void (*done)(struct cache_request *request, int result);

	uint64_t error_offset;	/* with -EBADMSG: the first lost byte */
	uint64_t extent_length; /* CACHE_EXTENT: at least a sector, at most `length` */
	bool extent_mapped;

	/* The engine's own. */
	int result;
	struct cache_request *next_done;
};

/* Overlapping requests take effect in the order of submission. done() is always called, once. */
void cache_submit(struct volume *volume, struct cache_request *request);
/* Fills the buffers of all loans. It must come before another thread takes over the cache. */
void cache_recall_loans(struct cache *cache);

/* Jobs: long operations that run beside requests. A volume runs one at a time, or -EBUSY. */

enum cache_job_kind {
	/* Writes every dirty block to its disk. Writes go through meanwhile, so that it ends. */
	CACHE_JOB_FLUSH,
	/* Flushes, then forgets the volume. If its disk is open, it goes on without the cache. */
	CACHE_JOB_DETACH,
	/* Starts caching a detached, open volume again. */
	CACHE_JOB_RESUME,
	/* Takes up the disk's new, larger size. */
	CACHE_JOB_GROW,
	/* Closes the disk once its requests end, cancelling other jobs. Its blocks stay cached. */
	CACHE_JOB_RELEASE,
	/* No volume. Verifies every block: drops damaged clean ones, and marks dirty ones. */
	CACHE_JOB_SCRUB,
	/* No volume. Stores the settings and notes. Any number may wait at once. */
	CACHE_JOB_SAVE,
	/* No volume. Copies the cache to `new_member`, in place of `old_member` if that is given.
	 */
	CACHE_JOB_ADD_MEMBER,
	/* No volume. Goes on without `old_member`. */
	CACHE_JOB_REMOVE_MEMBER,
};

/* As `old_member`: whichever is out of service. */
#define CACHE_MISSING_MEMBER "missing"

struct cache_job {
	enum cache_job_kind kind;
	bool discard; /* the operator's word to give up dirty (DETACH) or lost (SCRUB) blocks */
	bool force;   /* overwrite what is on the new member */
	struct volume *volume; /* gone when done() runs, if it is then both detached and closed */
	const char *old_member, *new_member;		 /* absolute paths */
	void (*done)(struct cache_job *job, int result); /* may be NULL */

	uint64_t total, remaining; /* progress, in blocks */
	int result;		   /* -EINPROGRESS until done */
	struct error error;

	/* The engine's own. */
	struct cache_job *next;
	int (*const *step)(struct cache_job *job);
	struct cache *cache;
	uint64_t ticket;  /* for the superblock write or disk flush that it waits for */
	uint64_t barrier; /* the journal page that it waits for */
	uint32_t stalls;  /* the cleaner's count when draining began */
	int outcome;	  /* what its last step is to return */
};

void cache_start_job(struct cache *cache, struct cache_job *job);
/* Blocks: starts the job and waits for its result. */
int cache_run_job(struct cache *cache, struct cache_job *job);

/* Settings and notes take effect at once, and are stored by the next CACHE_JOB_SAVE. */

const struct cache_settings *cache_get_settings(const struct cache *cache);
int cache_configure(struct cache *cache, const struct cache_settings *settings,
		    struct error *error);
/*
 * A note is the caller's own bytes, kept with a volume or (NULL) with the cache, such as a default
 * class or permanent ranges. All notes together hold about 48 KiB, or -ENOSPC.
 */
int cache_set_note(struct cache *cache, struct volume *volume, const void *bytes, size_t length);
const void *cache_get_note(const struct cache *cache, const struct volume *volume, size_t *length);

/* Reports */

/* It serves nothing, because another server has, or may have, its cache or its disk. */
bool volume_is_fenced(const struct volume *volume);
void cache_get_stats(const struct cache *cache, struct cache_stats *stats);
/* Changes whenever a mirror's members do. 0 for a cache that has never been mirrored. */
uint64_t cache_members_generation(const struct cache *cache);
void volume_get_stats(const struct volume *volume, struct volume_stats *stats);
/* Calls back for each run of lost sectors within a block. Walks the whole map if there are any. */
void cache_list_lost(const struct cache *cache,
		     void (*report)(void *context, const struct volume *volume, uint64_t offset,
				    uint64_t length),
		     void *context);
