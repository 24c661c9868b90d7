/*
 * A volume's baseline is its disk as the cache last saw it: a stamp and fingerprints, stored in the
 * volume's record. Whatever is stored is true of the disk unless someone else has written it:
 *
 * 1. Before the cache writes the disk, the stamp and the fingerprints that the write would change
 * are durably withdrawn. The write waits for that.
 * 2. They are taken again only after a flush, and only if no write came near them meanwhile.
 */
#pragma once

#include "backing/evidence/stamp.h"
#include "backing/evidence/fingerprint.h"

struct volume;

struct baseline {
	struct stamp stamp;
	struct fingerprints fingerprints;
	uint64_t verified_to; /* clean blocks from here on were unverified */
	bool suspect;	      /* and the disk was known to have changed */
};

/* The masks here are sets of fingerprints, with one more bit for the stamp. */
struct baseline_keeper {
	struct baseline current;
	uint32_t guarded; /* the SSD may still hold these */
	struct io_list held;
	uint64_t save_ticket;
	bool outdated;
	bool intruded; /* someone else wrote the disk while it was served */
	uint64_t written_ns, renewed_ns, allowance_ns;

	enum {
		RENEWAL_IDLE,
		RENEWAL_FLUSHING,
		RENEWAL_READING,
		RENEWAL_JOURNALING,
	} state;
	bool closing;
	uint32_t disturbed; /* since the renewal began */
	uint64_t ticket;
	struct baseline renewed;
	uint32_t wanted;
	struct io io;
};

/* What the record holds; nothing is known if it holds none. */
void baseline_load(const struct volume *volume, struct baseline *baseline);
/* Puts it in the record, which must be saved before the disk is written. */
void baseline_set(struct volume *volume, const struct baseline *baseline);
/* Every write to a volume's disk starts here, from a task that owns that part of the disk. */
void baseline_start_write(struct volume *volume, struct io *io);
/* Lets held writes go, and renews the baseline when it is due. */
void baseline_advance(struct volume *volume);
/* Renews it a last time, for the next save. STEP_AGAIN until that is done. */
int baseline_close(struct volume *volume);
