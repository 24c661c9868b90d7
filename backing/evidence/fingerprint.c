#include "backing/evidence/fingerprint.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>
#include <xxhash.h>

#include "backing/cache.h"

#define KIB UINT64_C(1024)
#define LONGEST_FINGERPRINT (128 * KIB)
#define SPREAD_LENGTH (16 * KIB)

struct region {
	uint64_t start, end;
};

/* A superblock is a region of its own, since it is written far more often than what follows. */
static const struct region labels[] = {
	{ 0, 4 * KIB },		    /* MBR, GPT, LVM, LUKS, ext4, XFS, NTFS, swap */
	{ 4 * KIB, 64 * KIB },	    /* md, GPT's entries, LVM's metadata, ZFS */
	{ 64 * KIB, 128 * KIB },    /* Btrfs */
	{ 128 * KIB, 256 * KIB },   /* ZFS's uberblocks */
	{ 1024 * KIB, 1028 * KIB }, /* the same, in the first partition or logical volume */
	{ 1028 * KIB, 1152 * KIB },
};

#define LABELS (sizeof(labels) / sizeof(labels[0]))

/* In disk order: the labels, the spread, and the end with GPT's copy and md's older labels. */
static struct region region_of(uint64_t size, unsigned int index)
{
	uint64_t end = size - size % CACHE_BLOCK_SIZE;

	if (index < LABELS)
		return (struct region){ MIN(labels[index].start, end),
					MIN(labels[index].end, end) };
	if (index == DISK_FINGERPRINTS - 1)
		return (struct region){ end - MIN(end, LONGEST_FINGERPRINT), end };

	uint64_t start = end / (DISK_FINGERPRINTS - LABELS) * (index - LABELS + 1);

	start -= start % CACHE_BLOCK_SIZE;
	return (struct region){ start, MIN(start + SPREAD_LENGTH, end) };
}

uint32_t fingerprints_overlapping(const struct fingerprints *fingerprints, uint64_t offset,
				  uint64_t length)
{
	uint32_t set = 0;

	for (unsigned int i = 0; i < DISK_FINGERPRINTS; i++) {
		struct region region = region_of(fingerprints->size, i);

		if (offset < region.end && region.start < offset + length)
			set |= 1u << i;
	}
	return set;
}

static uint32_t checksum(const uint8_t *data, size_t length)
{
	if (!length || (!data[0] && !memcmp(data, data + 1, length - 1)))
		return 0;

	uint32_t sum = (uint32_t)XXH3_64bits(data, length);

	return sum ? sum : 1;
}

void fingerprints_read(struct fingerprints *fingerprints, struct device *disk, uint32_t wanted)
{
	uint8_t *data = io_allocate(LONGEST_FINGERPRINT);

	fingerprints->known = 0;
	for (unsigned int i = 0; data && i < DISK_FINGERPRINTS; i++) {
		struct region region = region_of(fingerprints->size, i);
		uint64_t length = region.end - region.start;

		if (!(wanted >> i & 1) || (length && device_read(disk, region.start, data, length)))
			continue;
		fingerprints->checksums[i] = checksum(data, length);
		fingerprints->known |= 1u << i;
	}
	free(data);
}

void fingerprints_merge(struct fingerprints *to, const struct fingerprints *from, uint32_t wanted)
{
	for (unsigned int i = 0; i < DISK_FINGERPRINTS; i++)
		if ((wanted & from->known) >> i & 1)
			to->checksums[i] = from->checksums[i];
	to->known |= wanted & from->known;
}

enum content_evidence fingerprints_compare(const struct fingerprints *earlier,
					   const struct fingerprints *later)
{
	enum content_evidence evidence = CONTENT_UNKNOWN;

	for (unsigned int i = 0; i < DISK_FINGERPRINTS; i++) {
		struct region one = region_of(earlier->size, i);
		struct region other = region_of(later->size, i);

		if (!((earlier->known & later->known) >> i & 1) || one.start != other.start ||
		    one.end != other.end)
			continue;
		if (earlier->checksums[i] != later->checksums[i])
			return CONTENT_DIFFERS;
		if (earlier->checksums[i])
			evidence = CONTENT_MATCHES;
	}
	return evidence;
}

bool fingerprints_are_blank(const struct fingerprints *fingerprints)
{
	for (unsigned int i = 0; i < DISK_FINGERPRINTS; i++)
		if (fingerprints->known >> i & 1 && fingerprints->checksums[i])
			return false;
	return true;
}

bool fingerprints_read_as_blank(int descriptor, uint64_t size)
{
	uint8_t *data = malloc(LONGEST_FINGERPRINT);
	bool blank = data != NULL;

	for (unsigned int i = 0; blank && i < DISK_FINGERPRINTS; i++) {
		struct region region = region_of(size, i);
		ssize_t length =
			pread(descriptor, data, region.end - region.start, (off_t)region.start);

		blank = length <= 0 || !checksum(data, length);
	}
	free(data);
	return blank;
}
