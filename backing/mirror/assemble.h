/* Finding a cache's members, and deciding which of them may be trusted. All of it blocks. */
#pragma once

#include "backing/mirror/mirror.h"

/*
 * Gives a new mirror the members of the cache that its name leads to, and reads the superblock.
 * Writes to no device. -ESTALE: the member has missed writes, or each has gone on alone.
 */
int mirror_assemble(struct mirror *mirror, struct superblock *superblock,
		    const struct cache_open_options *options, struct error *error);
/* Before the first write: stores the labels, and gives both members the newer superblock. */
int mirror_begin(struct mirror *mirror, struct superblock *superblock);
/* Makes every copy of the superblock durably this one, in its present generation. */
int mirror_level_superblocks(struct mirror *mirror, const struct superblock *superblock);
/* After the last I/O of the opening: see patience.h. */
void mirror_end_opening(struct mirror *mirror);
/* After the recovery of a member that the operator has chosen: the host trusts it again. */
int mirror_confirm_choice(const struct mirror *mirror);
/* Labels blank devices as the members of a new mirror. */
int mirror_label_new(struct member *const members[MIRROR_MEMBERS], const uint8_t *uuid,
		     bool tells_host);
