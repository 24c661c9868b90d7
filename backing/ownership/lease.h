/*
 * Keeps an open cache's claim, and lets the engine reach its devices only while the lease runs.
 *
 * Transfers wait while a lease that has run out is renewed, as after a pause of the process. Once
 * another server has the claim, the cache is *fenced*: nothing is written, and every request fails.
 *
 * If the SSD gives no answer, there is no telling who has it. A cache with shared=on then waits,
 * and is fenced if the SSD has failed. Any other goes on, so that its data can be rescued.
 *
 * A cache on a queue of the caller's own has no real SSD, and no claim.
 */
#pragma once

#include "backing/io/gate.h"
#include "backing/ownership/claim.h"

struct cache;

struct lease {
	struct claim claim;
	struct io_gate gate;
	bool lost;
	bool pins; /* the mirror's members, while the cache loads */

	struct device ssd; /* the same as the cache's, but outside the gate */
	struct io io;
	bool renewing;
	uint64_t began_ns, ends_ns;
	unsigned int ticks_in_doubt;
};

/* These block, and come in this order. */

/*
 * Once the members are assembled. -EAGAIN: the claim is taken, but what was read before may be
 * outdated, so assemble them and call this again.
 */
int lease_acquire(struct cache *cache, struct error *error);
/* Before a cache that is loading is written. False if it has been taken meanwhile. */
bool lease_confirm(struct cache *cache);
/* When it has loaded. */
void lease_begin(struct cache *cache);
void lease_end(struct cache *cache);

void lease_tick(struct cache *cache);
void lease_advance(struct cache *cache);
/* No renewal is in flight, and none is needed before a last write. */
bool lease_is_at_rest(const struct cache *cache);
