/*
 * A seeded random load on a rig: every operation and class, deep queues, overlaps, and jobs and
 * changes of settings beside them. Each read is checked against a plain array of bytes.
 */
#pragma once

#include "tests/engine/oracle.h"
#include "tests/engine/rig.h"

#define LOAD_SCANS 2

struct load {
	struct rig rig;
	uint64_t seed, random;
	uint32_t capacity, spare_slots;
	unsigned int depth, in_flight;
	bool tolerates_errors; /* a device is failing; reads are then checked only after a restart
				*/
	bool small_writes; /* nothing but those and SYNC, so that the journal is mostly drafts */
	uint64_t errors;

	uint32_t writes;
	uint32_t scans[RIG_VOLUMES][LOAD_SCANS]; /* the next sector of each */
	uint8_t *bytes[RIG_VOLUMES];
	struct oracle oracles[RIG_VOLUMES];
	struct cache_job jobs[RIG_VOLUMES + 1];
};

/* Chooses sizes from the seed, formats and opens. */
struct load *load_create(uint64_t seed);
struct load *load_create_mirrored(uint64_t seed);
/* With `small_writes`, slow flushes, and on odd seeds an SSD with sectors of 512 bytes. */
struct load *load_create_writing(uint64_t seed, bool mirrored);
void load_destroy(struct load *load);

/* Submits that many requests, and leaves the last ones in flight. */
void load_run(struct load *load, unsigned int requests);
void load_drain(struct load *load);
/* Takes one disk out of service and back, or detaches it and attaches it anew. */
void load_cycle_volume(struct load *load);
/* These end with the cache open again, and fail the test if a promise is broken. */
void load_restart(struct load *load);
void load_crash(struct load *load, enum sim_crash kind);

/*
 * Opens a crashed rig and checks it against the oracles, which it updates. Returns NULL, or what
 * is wrong. With `bytes` it gives the volumes' contents and leaves the cache as it is; otherwise it
 * also checks that flushing puts exactly those contents on the disks.
 */
const char *load_verify(struct rig *rig, struct oracle *oracles, bool power_was_cut,
			uint8_t **bytes);
