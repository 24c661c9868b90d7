/*
 * Finds sequential streams among one LUN's requests. Streams may be interleaved with each other and
 * with random requests, skip a little, and arrive slightly out of order. Start from all zeros.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define STREAM_SLOTS 32

struct sequential_stream {
	uint64_t end;
	uint64_t run;	  /* bytes requested so far; 0 for an unused slot */
	uint64_t skipped; /* bytes just behind `end` that may yet arrive */
	uint64_t last_used;
	bool write;
};

struct stream_detector {
	/* Lone small requests wait apart, so that random I/O cannot push streams out. */
	struct sequential_stream streams[STREAM_SLOTS], lone[STREAM_SLOTS];
	unsigned int next_lone;
	uint64_t requests;
};

/* Notes a request, in bytes, and returns how many bytes of its stream came before it. */
uint64_t stream_observe(struct stream_detector *detector, uint64_t offset, uint64_t length,
			bool write);
