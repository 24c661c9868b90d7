/*
 * Keeps the host's record of a volume true, off the event loop.
 *
 * 1. The record says "dirty" durably before the volume's first dirty block is stored.
 * 2. It says "clean" only while there is none, and the journal durably agrees; and never of a
 *    cache with shared=on.
 * 3. Before each change the SSD stores a higher serial, which the record then repeats. An SSD
 *    whose serial is lower than the record's is therefore an old image of itself.
 *
 * A cache on a queue of the caller's own has no real disks, and the host keeps no records of it.
 */
#pragma once

#include "backing/identity/host_record.h"

struct cache;
struct volume;

enum registration_phase {
	REGISTRATION_IDLE,
	REGISTRATION_SAVING,  /* the SSD is storing the serial */
	REGISTRATION_WRITING, /* the host is storing the record */
};

struct registration {
	enum registration_phase phase;
	enum host_state state; /* last written, or being written */
	bool active;	       /* the disk was accepted, so the record is this volume's to write */
	bool due;	       /* write it even if the state is the same */
	bool may_dirty, wants_dirty;
	bool stuck;	       /* an outdated record can be neither written nor removed */
	uint64_t spared_above; /* if not 0, a dirty record with a higher serial is left alone */
	uint64_t save_ticket, barrier, dirty_ns, retry_ns;
	char *lun_options;
	char *former_identity; /* whose record goes, if the volume has changed disks */
	struct host_record *draft;
	struct io io;
};

bool registration_is_kept(const struct cache *cache);
/* Fills in a record's names from the volume's. */
void registration_describe(const struct volume *volume, struct host_record *record);
/* Blocks. Brings the records of a cache that has just been loaded into line with it. */
void registration_reconcile(struct cache *cache);

/*
 * The disk is accepted, and the volume is about to take its names. `serial` is the host's.
 * Returns 0 or -ENOMEM.
 */
int registration_begin(struct volume *volume, const char *lun_options, uint64_t serial);
/* Asks for the record to be written anew, as the volume is closed. */
void registration_renew(struct volume *volume);
/* The same once it is forgotten. Only `discard` overrules a record of dirty data it never had. */
void registration_forget(struct volume *volume, bool discard);
/* Asks for `may_dirty`. Returns whether to wait for it; if not, the block must go to the disk. */
bool registration_want_dirty(struct volume *volume);
void registration_advance(struct volume *volume);
/* Brings the record up to date without the usual delay. Call it until it returns true. */
bool registration_sync(struct volume *volume);
void registration_destroy(struct registration *registration);
