/*
 * Trying the routes: a few small reads are sent in a class that is not in use just then, and the
 * LUNs' counters tell whether they arrived in it. Nothing is written.
 */
#pragma once

#include "classifier/vendor.h"
#include "initiator-tools/hint/disk.h"

struct probe_result {
	struct hint_route route;    /* hint_routes()'s, corrected by what the target saw */
	unsigned int sent, arrived; /* no reads count as sent if they could prove nothing */
};

/* `path` is what the volume was opened with. */
void probe_routes(struct hint_volume *volume, const char *path, struct probe_result *per_request,
		  struct probe_result *ranges);

/* One of the LUNs under a volume. */
struct probe_lun {
	const struct disk *disk, *paths;
	size_t path_count;
	bool answered; /* with the page */
	struct vendor_page page;
};

/* False past the last. */
bool probe_lun(struct hint_volume *volume, size_t index, struct probe_lun *lun);
