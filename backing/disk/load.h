/* How hard hosts are using a volume's disk, so that background work can give way to them. */
#pragma once

#include <stdbool.h>

#include "common/clock.h"

/* A volume is idle up to this many requests a second. A long one counts as several. */
#define IDLE_LOAD 20
#define BYTES_PER_LOAD (128 << 10)

struct disk_load {
	unsigned int reads;	      /* under way */
	uint64_t read_ns;	      /* when the last one ended */
	uint64_t busy_ns;	      /* when the volume was last not idle */
	uint64_t requests, second_ns; /* what hosts have asked since the start of this second */
};

/* A host has written to the volume, or read from its disk. */
static inline void disk_load_add(struct disk_load *load, uint64_t bytes, uint64_t now_ns)
{
	load->requests += 1 + bytes / BYTES_PER_LOAD;
	if (load->requests > IDLE_LOAD)
		load->busy_ns = now_ns;
}

static inline void disk_load_start_read(struct disk_load *load)
{
	load->reads++;
}

static inline void disk_load_end_read(struct disk_load *load, uint64_t bytes, uint64_t now_ns)
{
	load->reads--;
	load->read_ns = now_ns;
	disk_load_add(load, bytes, now_ns);
}

/* With `busy`, the time for which the volume has been idle starts anew. */
static inline void disk_load_tick(struct disk_load *load, bool busy, uint64_t now_ns)
{
	load->busy_ns = busy ? now_ns : load->busy_ns;
	if (now_ns - load->second_ns >= NS_PER_SECOND) {
		load->requests = 0;
		load->second_ns = now_ns;
	}
}
