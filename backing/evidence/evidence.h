/*
 * Compares a disk that is being attached with its baseline, to learn whether it is as the cache
 * left it. This only finds the evidence; the caller decides what follows from it.
 *
 * The functions that return int are steps: STEP_AGAIN until they are done, and then STEP_NEXT or
 * -ENOMEM.
 */
#pragma once

#include "backing/evidence/baseline.h"

struct findings {
	enum stamp_evidence stamp;
	enum content_evidence content; /* not looked at if the stamp proves the disk untouched */
};

/* What is to become of the clean blocks of a disk that is accepted. */
enum copies_trust {
	COPIES_TRUSTED,
	COPIES_UNPROVEN, /* they are verified, unless the operator has turned that off */
	COPIES_SUSPECT,	 /* they are verified */
};

struct evidence {
	struct findings found;

	enum {
		EVIDENCE_IDLE,
		EVIDENCE_FLUSHING,
		EVIDENCE_READING,
		EVIDENCE_READ,
		EVIDENCE_SAMPLING,
		EVIDENCE_MARKING,
	} state;
	struct baseline stored, seen;
	uint64_t flush_ticket;
	bool flushed;
	struct io io;
	struct disk_sample *sample;
};

/* Fills `found`, and changes nothing that is stored. The volume must be starting. */
int evidence_gather(struct volume *volume);
/* Makes the disk as it was found the baseline. Save the record before serving. */
int evidence_accept(struct volume *volume, enum copies_trust trust);
/* Brings the baseline up to date once the volume has no requests. Save the record afterwards. */
int evidence_close(struct volume *volume);
