/*
 * What happens when the SSD refuses a write. Every volume freezes. Once its dirty blocks have been
 * rescued, and it is on record that its cached blocks are stale, it goes on from its disk alone.
 */
#pragma once

#include "backing/block/walk.h"
#include "backing/io/io.h"

/* A volume's way from a failed SSD to its disk alone. */
struct failover {
	uint64_t retry_ns;
	uint64_t save_ticket;
	bool rescuing; /* the disk may be written, though the SSD cannot hear of it */
	bool marking, marked, unmarkable;
	struct io marker_io;
	struct walk walk;
};

void failover_advance(struct volume *volume);
