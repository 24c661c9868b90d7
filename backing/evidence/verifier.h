/*
 * An unverified block is a clean one that may differ from the disk, because nothing proves that the
 * disk was left alone. It is never served: a read takes the disk's copy and compares checksums, and
 * a background pass does the same for the rest, in disk order. One that differs is dropped.
 *
 * Blocks become unverified only while their volume starts.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/block/walk.h"

#define ALL_VERIFIED UINT64_MAX

/* A volume's. */
struct verifier {
	uint64_t stale;	 /* blocks dropped since opening */
	uint64_t cursor; /* no block before this one is unverified */
	bool required;	 /* the disk is known to have changed, so verify=off is ignored */

	uint64_t missing; /* what the disk was last seen to have lost from its end */
	struct walk cut;  /* over that part */

	struct walk walk;
	uint64_t *regions; /* a bit for each stretch of the disk that had unverified blocks */
	uint64_t region_count, region_blocks;

	enum {
		VERIFIER_IDLE,
		VERIFIER_READING,
		VERIFIER_COMPARING,
	} state;
	struct io io;
	uint64_t run_end, read_ns, resume_ns;
	bool read_failed;
};

/* Makes the clean blocks from `first` on unverified, once verifier_mark() has returned 0. */
void verifier_begin(struct volume *volume, uint64_t first, bool required);
/* -EINPROGRESS to be called again, or -ENOMEM. */
int verifier_mark(struct volume *volume);
/*
 * Verifies or drops the block if it is unverified, given what the disk holds of it. NULL stands for
 * a failed read. False if that has to wait.
 */
bool verifier_check(struct volume *volume, uint64_t block, const void *data);

void verifier_advance(struct volume *volume);
/* No block before this one is unverified. ALL_VERIFIED if none is. */
uint64_t verifier_progress(const struct volume *volume);
void verifier_free_regions(struct verifier *verifier);
