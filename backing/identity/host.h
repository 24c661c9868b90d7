/*
 * Questions to the host's records about a disk, and the changes to them that need no open cache.
 * All of it blocks, on the state folder and on looking up paths, and is safe on any thread.
 */
#pragma once

#include "backing/identity/host_record.h"
#include "common/error.h"

/*
 * May the disk be served with no cache? `missing_cache` is the one that its LUN names and cannot
 * open, or NULL if it names none; `label` may be NULL. Returns 0 or a refusal, and changes nothing.
 * Either way `home` is the record of the cache that the disk is attached to, or has an empty
 * `cache_path` if there is none.
 */
int host_check_uncached(const char *path, const char *label, const char *missing_cache,
			struct host_record *home, struct error *error);
/* Call before a disk that passed that check is served: its caches will not trust their copies. */
int host_note_uncached(const char *path, struct error *error);

/*
 * The operator's word that the dirty data which the cache at `cache_path` had for the disk is lost.
 * Returns how many records that changed, or a failure.
 */
int host_discard(const char *path, const char *cache_path, struct error *error);
/* The same for every disk of the SSD with this identity, which has been formatted. */
void host_note_formatted(const char *cache_identity);

/* What the host knows that bears on attaching a disk to the cache with a given UUID. */
struct host_evidence {
	bool has_own, has_other, has_similar;
	struct host_record own;	    /* of this disk in that cache */
	struct host_record other;   /* of dirty data for it in another */
	struct host_record similar; /* of a dirty disk in another, which it may be a copy of */
};

/* `disk` needs its uuid, identity, path, label, size and time. Removes long-dead records too. */
void host_gather(const struct host_record *disk, struct host_evidence *evidence);
/* Tells the disk's other caches that it has gone on without them. */
int host_note_moved(const struct host_record *disk);

/* A cache as it is now, to be held against the records. */
struct host_audit {
	const char *uuid, *cache_path;
	const char *disk; /* the only one that counts, or NULL */
	/* False if the cache does not know the disk. */
	bool (*find_serial)(void *context, const char *identity, uint64_t *serial);
	void *context;
};

/* Refuses a cache that lacks dirty data which the host knows it had, or that `disk` has anywhere.
 */
int host_audit(const struct host_audit *question, struct error *error);
