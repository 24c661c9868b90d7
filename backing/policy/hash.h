#pragma once

#include <stdint.h>

/* Of a block, or with `kind` from 1 to 15, of some larger piece of a volume. */
static inline uint64_t place_hash(uint8_t volume, uint64_t number, unsigned int kind)
{
	uint64_t hash = (number ^ (uint64_t)volume << 56 ^ (uint64_t)kind << 52) + 1;

	hash = (hash ^ hash >> 32) * UINT64_C(0x9e3779b97f4a7c15);
	hash = (hash ^ hash >> 29) * UINT64_C(0xbf58476d1ce4e5b9);
	return hash ^ hash >> 32;
}
