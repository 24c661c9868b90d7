/*
 * Makes room for new blocks. A dirty victim leaves the policy at once and its slot when it is
 * clean, so a writer waits for the disk only when many victims do, and then in step with the
 * cleaner.
 */
#pragma once

#include "backing/engine.h"

enum room {
	ROOM_READY,
	ROOM_LATER,	/* once the SSD has caught up */
	ROOM_THROTTLED, /* once the cleaner has; only for a dirty block */
	ROOM_NONE,	/* bypass the cache */
};

/* Whether the block could enter at all. Changes nothing. */
bool room_admits(const struct volume *volume, const struct policy_access *access);
enum room room_make(struct volume *volume, const struct policy_access *access);

/* Enough victims wait that writers are being slowed. */
bool room_is_short(const struct cache *cache);
/* A victim has been written to its disk. */
void room_credit(struct cache *cache);
/* Call it when it may have changed whether the volume's blocks can be cleaned. */
void room_update_parking(struct volume *volume);
