/* The superblock in memory: geometry, settings and the list of volumes. */
#pragma once

#include "backing/cache.h"
#include "backing/metadata/format.h"
#include "backing/metadata/geometry.h"
#include "backing/io/twin.h"

/* Always followed by a NUL, so that text can be used as it is. */
struct blob {
	char *bytes;
	uint32_t length;
};

struct volume_record {
	bool used;
	bool stale;
	bool copies_stale; /* only its clean blocks are; known from a marker, and not stored */
	uint64_t size, modified_ns;
	uint64_t serial, used_at;
	struct blob fields[RECORD_TYPES]; /* those whose bytes the superblock does not interpret */
	bool writes_lost; /* a flush of the disk failed, and no host has heard of it */
};

struct superblock {
	uint8_t uuid[16];
	uint64_t generation;
	struct geometry geometry;
	uint32_t epoch, purged_epoch;
	uint64_t journal_floor;
	bool mirrored;	       /* now or formerly */
	bool growing;	       /* see backing/enlarge.h */
	struct disk_wear wear; /* in the host's byte order */
	struct cache_settings settings;
	struct blob note;
	struct volume_record volumes[CACHE_MAX_VOLUMES];

	bool copy_is_newer; /* so the first must be rewritten first, and the other way round */
	unsigned int damaged_copies;
};

int blob_set(struct blob *blob, const void *bytes, size_t length);

static inline const char *blob_text(const struct blob *blob)
{
	return blob->bytes ? blob->bytes : "";
}

void volume_record_clear(struct volume_record *record);
void superblock_clear(struct superblock *superblock);
uint64_t superblock_seed(const struct superblock *superblock);

/* Whether `extra` more bytes of names and notes would still fit. */
bool superblock_has_room(const struct superblock *superblock, size_t extra);
/* Fills a buffer of SUPERBLOCK_MAX_SIZE, and returns how many bytes of it to write. */
uint32_t superblock_encode(const struct superblock *superblock, uint8_t *buffer);

/* These block. Writing starts a new generation, and flushes each copy in turn. */
int superblock_read(struct superblock *superblock, struct device *device, const char *path,
		    struct error *error);
int superblock_write(struct superblock *superblock, struct device *device);
/* The writing of what superblock_encode() made. */
struct twin_write superblock_plan(struct device *device, void *buffer, uint32_t length,
				  bool copy_is_newer);
