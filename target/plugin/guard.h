/*
 * Keeps tgt's own back ends from serving a disk without its dirty data, as they would after a
 * restart from `tgt-admin --dump`, which drops bs-type and bsopts. Such a LUN becomes a dss LUN
 * with the options that it last had.
 */
#pragma once

#include "target/plugin/tgt.h"

/* Takes effect before tgtd's first request, once every back end has registered. */
void guard_install(struct backingstore_template *dss);

/* Is tgt still creating it? It joins its target's list last. */
static inline bool unit_is_new(const struct scsi_lu *lu)
{
	return !lu->device_siblings.next;
}
