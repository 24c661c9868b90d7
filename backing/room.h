/*
 * Makes room for new blocks. A dirty victim leaves the policy at once and its slot when it is
 * clean, so a writer waits for the disk only when many victims do, and then in step with the
 * cleaner. The same holds at the limit on dirty data.
 *
 * No writer waits for another volume's disk once that lags: it goes to its own disk instead. A
 * volume whose disk lags or fails gains dirty blocks only up to a small share.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct cache;
struct policy_access;
struct volume;

enum room {
	ROOM_READY,
	ROOM_LATER,	/* once the SSD has caught up */
	ROOM_THROTTLED, /* once the cleaner has; only for a dirty block */
	ROOM_NONE,	/* bypass the cache */
};

/* What cleaning is up against, as of the last room_survey(). */
struct pressure {
	double credit;	    /* dirty victims that writers may still make while room is short */
	uint64_t allowance; /* blocks that may still turn dirty */
	unsigned int volumes;
	bool too_dirty;	      /* the limit on dirty data is near, so everything is cleaned */
	bool at_limit;	      /* and so near that writers are being slowed */
	bool can_clean;	      /* some dirty block is on a disk that keeps up */
	bool victims_held_up; /* some victim is on one that does not */
};

static inline void room_count_dirtied(struct pressure *pressure)
{
	pressure->allowance--;
}

/* Whether the block could enter at all. Changes nothing. */
bool room_admits(const struct volume *volume, const struct policy_access *access);
enum room room_make(struct volume *volume, const struct policy_access *access);
/* Whether one more block may turn dirty. room_make() asks this itself. */
enum room room_to_dirty(const struct volume *volume);

/* Enough victims wait that writers are being slowed. */
bool room_is_short(const struct cache *cache);
/* A victim has been written to its disk. */
void room_credit(struct cache *cache);
/* Call it when it may have changed whether the volume's blocks can be cleaned. */
void room_update_parking(struct volume *volume);
/* Call it after the cleaners have had their turn. */
void room_survey(struct cache *cache);
