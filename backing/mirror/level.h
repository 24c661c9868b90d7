/* Giving members their labels and the same superblock, before they are used. All of it blocks. */
#pragma once

#include "backing/mirror/mirror.h"

/* Before the first write: stores the labels, and gives both members the newer superblock. */
int mirror_begin(struct mirror *mirror, struct superblock *superblock);
/* Makes every copy of the superblock durably this one, in its present generation. */
int mirror_level_superblocks(struct mirror *mirror, const struct superblock *superblock);
/* Labels blank devices as the members of a new mirror. */
int mirror_label_new(struct member *const members[MIRROR_MEMBERS], const uint8_t *uuid,
		     bool tells_host);
