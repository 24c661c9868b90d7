/* Where requests come from: a synthetic load, a trace, or the checksum table's list of what to read
 * back.
 */
#pragma once

#include "common/trace/trace.h"

struct bench_source {
	/* 1 with a request in whole sectors of the LUN, 0 at the end, or -errno. */
	int (*next)(struct bench_source *source, struct trace_record *request, struct error *error);
	const char *name;
	unsigned int depth;
	uint64_t rate; /* requests a second; 0: as fast as it goes */
	bool endless;
};

struct bench_geometry {
	uint64_t size;
	uint32_t sector_size;
};

#define SOURCE_MOST_DEPTH 4096
#define SOURCE_LONGEST_TRANSFER (UINT64_C(1) << 30)
