/* What dssadm's requests may ask of the LUNs that share a cache. */
#pragma once

#include "target/admin/context.h"
#include "target/plugin/lun/shared_cache.h"

struct served_cache {
	struct admin_context admin;
	struct shared_cache *shared;
	bool handing_over; /* its LUNs have been told to move to the successor */
};

/* `served` is all zeros, and the cache is open. */
void served_cache_init(struct served_cache *served, struct shared_cache *shared);
/* Lets go of the other cache of a replacement, whether or not it came about. */
void served_cache_end_replacement(struct served_cache *served);
