/*
 * A cache's claim, which says what server has it open. A lock in one kernel cannot keep out another
 * server that reaches the same SSD. All of this file blocks.
 *
 * Each member has two blocks of the same form: the owner's, and the heartbeat's.
 *
 *  C1. The holder renews its lease by writing the heartbeat and then finding itself in the owner's
 *      block. The lease runs for LEASE_NS from before that write.
 *  C2. Another server first sees both blocks stand still for longer than a lease, unless the claim
 *      was released, or its holder is known to be dead.
 *  C3. It then writes the owner's block, finds the heartbeat still the same, and renews.
 *
 * Each side writes one block and then reads the other, so at most one of them goes on.
 */
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include "backing/mirror/mirror.h"

#define RENEWAL_NS NS_PER_SECOND
#define LEASE_NS (3 * NS_PER_SECOND)
#define TAKEOVER_NS (LEASE_NS + NS_PER_SECOND)

struct claim {
	struct disk_claim own;
	struct disk_claim previous; /* all zeros if there was none */
	bool held;

	struct member *members[MIRROR_MEMBERS]; /* may be NULL */
	uint8_t *before, *buffer;		/* both blocks of each member */
	const char *path;

	pthread_t keeper;
	sem_t stop;
	bool kept;
};

/* Destroy it, whatever this returns. */
int claim_init(struct claim *claim, const char *path, struct error *error);
void claim_destroy(struct claim *claim);

/* C2, for these members. Writes nothing. -EUSERS: another server has the cache. */
int claim_await(struct claim *claim, struct member *const members[MIRROR_MEMBERS],
		struct error *error);
/* After that: did another server have it last? */
bool claim_was_foreign(const struct claim *claim);
/* After that: could somebody else have written the cache since it was locked here? */
bool claim_was_unlocked(const struct claim *claim);
/* C3 */
int claim_take(struct claim *claim, struct error *error);
/* C1. False if another server has taken the cache. */
bool claim_renew(struct claim *claim);
/* While a cache loads, a thread renews its claim. The members must stay open meanwhile. */
void claim_keep(struct claim *claim, bool keep);
void claim_release(struct claim *claim, struct member *const members[MIRROR_MEMBERS]);

/* These two do no I/O. */

enum claim_holder {
	CLAIM_NOBODYS, /* blank or damaged */
	CLAIM_OURS,
	CLAIM_ANOTHERS,
};

/* Fills a block with the next heartbeat. */
void claim_encode(struct claim *claim, void *block);
enum claim_holder claim_judge(const struct claim *claim, const void *block);
