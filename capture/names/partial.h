/*
 * Messages of which only some pieces have come, in any order and any number of times. The first
 * copy of a byte stands. Memory is bounded: under pressure the oldest messages are given up.
 */
#pragma once

#include "capture/names/parse.h"
#include "capture/packet/payload.h"
#include "capture/packet/tuple.h"

#define PARTIAL_SLOTS 8192U
#define PARTIAL_MAX_SIZE (65536U + 64)
#define PARTIAL_MAX_RUNS 64

struct partial {
	uint64_t key;
	struct flow_tuple tuple;
	struct flow_tuple fragments; /* of the later IP fragments that it needed, or zeros */
	stream_parser *parse;	     /* NULL for an IP datagram */
	uint64_t since;		     /* the caller's place when the earliest piece came */
	int64_t time;		     /* of the latest piece */
	uint32_t start;		     /* the position of bytes[0] */
	uint32_t size;		     /* of a datagram, once that is known */

	/* The set's own. */
	uint8_t *bytes;
	uint32_t capacity;
	uint32_t slot;
	uint32_t run_count;
	struct {
		uint32_t start, end;
	} runs[PARTIAL_MAX_RUNS]; /* of bytes that have come, in order and apart */
};

/* All zeros is an empty set. */
struct partial_set {
	unsigned int count;
	unsigned int next_victim;
	size_t memory;
	uint16_t marks[PARTIAL_SLOTS]; /* so that a miss touches one cache line */
	struct partial *slots[PARTIAL_SLOTS];
};

/* NULL if there is none, or if it has waited too long. */
struct partial *partial_find(struct partial_set *set, uint64_t key, int64_t now);
/* Replaces any with this key. NULL if out of memory. */
struct partial *partial_open(struct partial_set *set, uint64_t key, int64_t now);
/* Adds what lies within its reach. Returns whether the bytes at its start have grown. */
bool partial_add(struct partial_set *set, struct partial *partial, const struct payload *piece);
/* Forgets so many of the bytes at its start. */
void partial_consume(struct partial *partial, uint32_t length);
void partial_close(struct partial_set *set, struct partial *partial);
void partial_set_clear(struct partial_set *set);

/* How many bytes have come from its start on, without a hole. */
static inline uint32_t partial_length(const struct partial *partial)
{
	return partial->run_count && !partial->runs[0].start ? partial->runs[0].end : 0;
}
