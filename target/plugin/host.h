/* What dssadm's requests may ask of the LUNs that share a cache. */
#pragma once

#include "target/plugin/shared_cache.h"

void host_init(struct admin_host *host);
/* Is a LUN letting go of this volume, or with NULL of any? */
bool host_is_releasing(const struct shared_cache *shared, const struct volume *volume);
/* Lets go of the other cache of a replacement, whether or not it came about. */
void host_end_replacement(struct shared_cache *shared);
