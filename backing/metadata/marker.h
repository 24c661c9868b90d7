/*
 * A small file that says a volume went on without its failed SSD, which may not have been able to
 * take note of that. If the SSD comes back, its blocks for that volume are stale. All of it blocks.
 *
 * Markers live in $DSS_STATE_DIR, or else in /var/lib/tgt-dss or the user's XDG state folder.
 */
#pragma once

#include <stdint.h>

int marker_write(const uint8_t uuid[16], unsigned int volume, uint32_t epoch);
/* The latest epoch in which the volume was marked, or 0. */
uint32_t marker_read(const uint8_t uuid[16], unsigned int volume);
void marker_remove(const uint8_t uuid[16], unsigned int volume);
