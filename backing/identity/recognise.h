/* Puts a disk and the cache's volumes before the verdict, to find which volume it is. */
#pragma once

#include "backing/core/core.h"

struct disk_names {
	char *path; /* absolute */
	char identity[DEVICE_IDENTITY_SIZE];
	char *label; /* may be NULL */
};

struct recognition {
	struct volume *volume;	  /* NULL for a disk that needs a new one */
	bool recycled;		  /* the disk is new, and takes the place of that clean volume */
	struct volume *displaced; /* a clean one of the same identity, to be detached, or NULL */
};

/* Changes nothing. Unless it refuses, the superblock has room for the names. */
int recognise_disk(struct cache *cache, const struct disk_names *names, const struct device *disk,
		   const struct cache_attach_options *options, struct recognition *recognition,
		   struct error *error);

/* Compares the disk of a starting volume with the others that it could be. Returns their number. */
size_t recognise_candidates(const struct volume *volume, const struct disk_names *names,
			    struct volume_candidate candidates[CACHE_MAX_VOLUMES]);
