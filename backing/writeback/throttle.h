/*
 * Paces writers to the cleaners. A writer waits for the disk only when many dirty victims do, and
 * then in step with the cleaner. The same holds at the limit on dirty data.
 *
 * No writer waits for another volume's disk once that lags: it goes to its own disk instead. A
 * volume whose disk lags or fails gains dirty blocks only up to a small share.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct cache;

struct volume;

enum admission {
	ADMIT_NOW,
	ADMIT_LATER,	 /* once the SSD has caught up */
	ADMIT_THROTTLED, /* once the cleaner has; only for a dirty block */
	ADMIT_BYPASS,	 /* bypass the cache */
};

/* What cleaning is up against, as of the last throttle_update(). */
struct throttle {
	double credit; /* dirty victims that writers may still make while the throttle is active */
	uint64_t allowance; /* blocks that may still turn dirty */
	unsigned int volumes;
	bool too_dirty;	      /* the limit on dirty data is near, so everything is cleaned */
	bool at_limit;	      /* and so near that writers are being slowed */
	bool can_clean;	      /* some dirty block is on a disk that keeps up */
	bool victims_held_up; /* some victim is on one that does not */
};

static inline bool throttle_take_credit(struct throttle *throttle)
{
	bool granted = throttle->credit >= 1;

	throttle->credit -= granted;
	return granted;
}

static inline void throttle_count_dirtied(struct throttle *throttle)
{
	throttle->allowance--;
}

/* Whether one more block may turn dirty. admission_request() asks this itself. */
enum admission throttle_may_dirty(const struct volume *volume);

/* Enough victims wait that writers are being slowed. */
bool throttle_is_active(const struct cache *cache);
/* A victim has been written to its disk. */
void throttle_credit(struct cache *cache);
/* Call it when it may have changed whether the volume's blocks can be cleaned. */
void throttle_update_parking(struct volume *volume);
/* Call it after the cleaners have had their turn. */
void throttle_update(struct cache *cache);
/* Its disk has failed for so long that it may gain no dirty blocks. */
bool throttle_bars_volume(const struct volume *volume);
