/* A synthetic load, written as PATTERN[,KEY=VALUE]... The same seed gives the same requests. */
#pragma once

#include "initiator-tools/bench/source.h"

struct load {
	struct bench_source source;
	char name[64];
	bool random, fua;
	uint8_t io_class;
	uint32_t writes, unmaps;    /* hundredths of a per cent of the requests */
	uint64_t shortest, longest; /* the shortest is also the alignment */
	uint64_t offset, span;
	uint64_t count, passes, flush_every; /* 0: no such limit */

	uint64_t seed, position, requests, bytes, unflushed;
};

int load_parse(struct load *load, const char *text, struct error *error);
/* Checks the load against the LUN, and makes it ready to run. */
int load_fit(struct load *load, const struct bench_geometry *lun, uint64_t seed,
	     struct error *error);
