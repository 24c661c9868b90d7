/*
 * Witnesses are regions of a disk whose checksums stand for its content: those where partition
 * tables, file systems, LVM and RAID keep their labels, and a spread over the rest. The checksums
 * are stored, so where the regions lie must never change.
 */
#pragma once

#include "backing/evidence/stored.h"
#include "backing/identity/verdict.h"
#include "backing/io/io.h"

/* A set of witnesses has a bit for each. */
#define ALL_WITNESSES ((1u << DISK_WITNESSES) - 1)

struct witnesses {
	uint64_t size; /* of the disk, when they were laid out */
	uint32_t known;
	uint32_t checksums[DISK_WITNESSES]; /* 0 for a region of zeros */
};

uint32_t witnesses_overlapping(const struct witnesses *witnesses, uint64_t offset, uint64_t length);
/* Blocks. Afterwards, those of `wanted` that could be read are known, and no others. */
void witnesses_read(struct witnesses *witnesses, struct device *disk, uint32_t wanted);
/* Takes over those of `wanted` that `from` knows. */
void witnesses_merge(struct witnesses *to, const struct witnesses *from, uint32_t wanted);
enum content_evidence witnesses_compare(const struct witnesses *earlier,
					const struct witnesses *later);
