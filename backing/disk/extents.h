/*
 * A small set of byte ranges. It never loses a byte that was added: when it runs out of entries,
 * it covers more than it was given.
 */
#pragma once

#include <stdint.h>

#define EXTENTS_MAX 64

struct extent {
	uint64_t start, end;
};

/* All zeros is the empty set. The ranges are sorted, and do not touch. */
struct extents {
	unsigned int count;
	struct extent ranges[EXTENTS_MAX + 1]; /* the last is used only during a change */
};

void extents_add(struct extents *extents, uint64_t offset, uint64_t length);
void extents_remove(struct extents *extents, uint64_t offset, uint64_t length);
/* Leaves `from` empty. */
void extents_move(struct extents *to, struct extents *from);
uint64_t extents_bytes(const struct extents *extents);
