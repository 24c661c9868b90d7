/*
 * A small file that says a disk was written after its SSD had failed, since the SSD may not have
 * been able to take note of that. It tells what not to trust if the SSD comes back. All of it
 * blocks.
 *
 * Markers live in $DSS_STATE_DIR, or else in /var/lib/tgt-dss or the user's XDG state folder.
 */
#pragma once

#include <stdint.h>

enum marker_kind {
	MARKER_RESCUE, /* dirty blocks were being rescued: the volume's clean ones may be stale */
	MARKER_STALE,  /* the volume went on without the cache: all of its blocks are */
};

struct marker {
	const uint8_t *uuid;
	unsigned int volume;
	enum marker_kind kind;
};

int marker_write(const struct marker *marker, uint32_t epoch);
/* The latest epoch in which it was written, or 0. */
uint32_t marker_read(const struct marker *marker);
void marker_remove(const struct marker *marker);
