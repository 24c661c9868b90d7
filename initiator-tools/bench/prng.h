/* Cheap repeatable random numbers, for offsets and data: a counter through a hash. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

static inline uint64_t prng_next(uint64_t *counter)
{
	++*counter;
	return XXH3_64bits(counter, sizeof(*counter));
}

static inline uint64_t prng_below(uint64_t *counter, uint64_t limit)
{
	return limit ? prng_next(counter) % limit : 0;
}

static inline void prng_fill(uint64_t *words, size_t count, uint64_t counter)
{
	for (size_t i = 0; i < count; i++)
		words[i] = prng_next(&counter);
}
