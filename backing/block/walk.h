/* Visits the entries for a range of a volume, a little at a time so that no poll takes long. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct volume;

struct walk {
	struct volume *volume;
	uint64_t first_key, count, position;
	bool by_slot; /* the range is so long that reading the table beats looking up each block */
};

void walk_begin(struct walk *walk, struct volume *volume, uint64_t first, uint64_t count);
void walk_begin_whole(struct walk *walk, struct volume *volume);
/*
 * Returns 0 at the end, or -EINPROGRESS to be called again. Retired entries are visited too.
 * visit() returns false to see the same entry again then.
 */
int walk_run(struct walk *walk, bool (*visit)(void *context, uint32_t slot), void *context);
