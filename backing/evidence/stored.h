/* A baseline as the superblock's RECORD_EVIDENCE holds it. All is little-endian. */
#pragma once

#include <assert.h>
#include <stdint.h>

#define DISK_STAMP_TIMED 1u
#define DISK_STAMP_DURABLE 2u
#define DISK_STAMP_PROVES 4u
#define DISK_STAMP_SUSPECT \
	8u /* the unverified blocks are of a disk that is known to have changed */

struct disk_stamp {
	uint64_t source, writes, changes; /* all 0 while the cache is writing the disk */
	uint64_t verified_to;		  /* clean blocks from this one on are unverified */
	uint32_t flags;
} __attribute__((packed));

static_assert(sizeof(struct disk_stamp) == 36, "on-disk size");

#define DISK_FINGERPRINTS 16

struct disk_fingerprints {
	uint64_t size;	/* of the disk; where the regions lie follows from it */
	uint32_t known; /* a bit for each checksum that counts */
	uint32_t checksums[DISK_FINGERPRINTS];
} __attribute__((packed));

static_assert(sizeof(struct disk_fingerprints) == 76, "on-disk size");

struct disk_baseline {
	struct disk_stamp stamp;
	struct disk_fingerprints fingerprints;
} __attribute__((packed));

static_assert(sizeof(struct disk_baseline) == 112, "on-disk size");
