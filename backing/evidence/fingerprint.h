/*
 * Fingerprints are regions of a disk whose checksums stand for its content: those where partition
 * tables, file systems, LVM and RAID keep their labels, and a spread over the rest. The checksums
 * are stored, so where the regions lie must never change.
 */
#pragma once

#include "backing/evidence/stored.h"
#include "backing/identity/verdict.h"
#include "backing/io/io.h"

/* A set of fingerprints has a bit for each. */
#define ALL_FINGERPRINTS ((1u << DISK_FINGERPRINTS) - 1)

struct fingerprints {
	uint64_t size; /* of the disk, when they were laid out */
	uint32_t known;
	uint32_t checksums[DISK_FINGERPRINTS]; /* 0 for a region of zeros */
};

uint32_t fingerprints_overlapping(const struct fingerprints *fingerprints, uint64_t offset,
				  uint64_t length);
/* Blocks. Afterwards, those of `wanted` that could be read are known, and no others. */
void fingerprints_read(struct fingerprints *fingerprints, struct device *disk, uint32_t wanted);
/* Takes over those of `wanted` that `from` knows. */
void fingerprints_merge(struct fingerprints *to, const struct fingerprints *from, uint32_t wanted);
/* Of disks of different sizes, only the regions that lie alike count. */
enum content_evidence fingerprints_compare(const struct fingerprints *earlier,
					   const struct fingerprints *later);
/* Whether those that are known are all zeros. */
bool fingerprints_are_blank(const struct fingerprints *fingerprints);
/* Blocks. The same for a disk that no cache has open. */
bool fingerprints_read_as_blank(int descriptor, uint64_t size);
