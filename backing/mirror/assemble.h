/* Deciding which of the devices that the search finds may be trusted. All of it blocks. */
#pragma once

#include "backing/mirror/mirror.h"

/*
 * Gives a new mirror the members of the cache that its name leads to, and reads the superblock.
 * Writes to no device. -ESTALE: the member has missed writes, or each has gone on alone.
 */
int mirror_assemble(struct mirror *mirror, struct superblock *superblock,
		    const struct cache_open_options *options, struct error *error);
/* After the last I/O of the opening: see patience.h. */
void mirror_end_opening(struct mirror *mirror);
/* After the recovery of a member that the operator has chosen: the host trusts it again. */
int mirror_confirm_choice(const struct mirror *mirror);
