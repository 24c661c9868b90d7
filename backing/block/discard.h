/*
 * Tells the SSD which space is free, in the background, one range of whole runs at a time.
 *
 * A discard is to recovery what the reuse of a slot is, so only free slots are discarded (invariant
 * 2), and they are held back meanwhile (invariant 10). No request waits for those slots. But many
 * SSDs serve nothing else during a discard, so one starts only in a gap between transfers, and
 * unless the SSD is idle they get about a hundredth of its time.
 */
#pragma once

#include "backing/io/io.h"

struct cache;

struct discarder {
	struct io io;
	bool busy; /* `io` is out */
	bool has_complained;
	uint64_t transfers;	  /* that the SSD had made when the last discard began */
	uint64_t next_ns;	  /* nothing is done before this */
	uint64_t next_if_used_ns; /* nor before this, if the SSD has made more */
};

void discard_tick(struct cache *cache);
