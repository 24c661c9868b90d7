/*
 * Holds the SSD's writes to `ssd_writes_per_day`. An eighth of the limit can be saved up and spent
 * at once, and the rest comes in evenly, so no 24 hours add up to more. As the savings run down the
 * policy keeps out more, and when they are gone nothing is stored. The superblock carries the
 * count across a restart.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct cache;

struct wear {
	double spent;		 /* of the savings, in bytes */
	uint64_t written, at_ns; /* the SSD's count, when that was last brought up to date */
	uint64_t unsaved;	 /* bytes written since the superblock was last stored for this */
	bool resumed, exhausted;
};

/* Call before each request, and at each tick. */
void wear_update(struct cache *cache);
