/*
 * Compares a disk that is being attached with its baseline, to learn whether it is as the cache
 * left it. This only finds the evidence; the caller decides what follows from it.
 *
 * The functions that return int are steps: STEP_AGAIN until they are done, and then STEP_NEXT or
 * -ENOMEM.
 */
#pragma once

#include "backing/evidence/baseline.h"

struct evidence {
	enum stamp_evidence stamp;
	enum content_evidence content; /* not looked at if the stamp proves the disk untouched */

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

/* Fills `stamp` and `content`, and changes nothing that is stored. The volume must be starting. */
int evidence_gather(struct volume *volume);
/* Makes the disk as it was found the baseline. Save the record before serving. */
int evidence_accept(struct volume *volume, enum trust trust);
