/*
 * Bloom signatures at two levels, and their sizing.
 *
 * Level 1 has a signature for each chunk of a segment, stored as rows with a bit for each chunk,
 * so a key is set in all its chunks at once. Level 2 has one for the whole segment, in slices. At
 * either level all the bits of a key are in one page or slice, which one small read fetches.
 */
#pragma once

#include "capture/index/array.h"
#include "capture/index/keys.h"
#include "capture/index/members.h"

#define SIGNATURE_MAX_PROBES 16

static inline bool signature_probes_are_sane(const struct probes *probes)
{
	for (int kind = 0; kind < KEY_KIND_SLOTS; kind++)
		if (probes->of[kind] > SIGNATURE_MAX_PROBES)
			return false;
	return true;
}

/* A segment's level 2: SLICE_COUNT slices of `width` bytes. */
struct top_signature {
	struct probes probes;
	uint32_t width;
	struct array slices;
};

/* What a segment has to hold. */
struct signature_load {
	uint64_t keys[KEY_KINDS];	 /* distinct in the segment */
	uint64_t occurrences[KEY_KINDS]; /* distinct in each chunk, summed */
	uint32_t kinds;			 /* a bit for each kind that was gathered */
	uint32_t chosen_kinds;		 /* those that the user asked for */
	unsigned int chunks;
	double skew; /* the busiest chunk's load over the mean */
	uint64_t budget_bits;
	uint64_t flow_budget_bits; /* on top of that, for names and flows alone */
};

struct signature_shape {
	struct probes chunk_probes;
	uint32_t pages;
	uint32_t page_rows;
	struct probes segment_probes;
	uint32_t width; /* bytes in a slice */
};

/*
 * Signatures grow with their load and stay about half full. The budget decides how many bits a
 * key sets, but hosts, tags, names, flows and chosen kinds get a useful least even when that
 * overruns it.
 */
struct signature_shape signature_choose_shape(const struct signature_load *load);

static inline uint32_t signature_scale(uint64_t hash, uint32_t limit)
{
	return (hash >> 32) * limit >> 32;
}

/* The next position below limit. It scales with limit, which is what lets signatures fold. */
static inline uint32_t signature_probe(uint64_t *state, uint32_t limit)
{
	*state *= 0x9e3779b97f4a7c15ULL;
	return signature_scale(*state, limit);
}

/* Level 1 swaps the hash's halves, so that the two levels err independently. */
static inline uint64_t signature_chunk_hash(uint64_t hash)
{
	return hash << 32 | hash >> 32;
}

static inline uint32_t signature_page(uint64_t hash, uint32_t pages)
{
	return signature_scale(signature_chunk_hash(hash), pages);
}

static inline void signature_page_add(struct member_set *rows, uint32_t row_count, uint64_t hash,
				      unsigned int probes, struct member_set chunks)
{
	uint64_t state = signature_chunk_hash(hash);

	while (probes--) {
		struct member_set *row = &rows[signature_probe(&state, row_count)];

		*row = members_or(*row, chunks);
	}
}

/* The chunks that may hold the key, from a page as it is stored. */
struct member_set signature_page_test(const uint8_t *page, uint32_t row_count, uint32_t row_size,
				      uint64_t hash, unsigned int probes);

static inline uint32_t signature_slice(uint64_t hash)
{
	return hash >> (64 - SLICE_BITS);
}

static inline void signature_slice_add(uint8_t *slice, uint32_t width, uint64_t hash,
				       unsigned int probes)
{
	while (probes--) {
		uint32_t bit = signature_probe(&hash, width * 8);

		slice[bit / 8] |= 1U << (bit % 8);
	}
}

bool signature_slice_test(const uint8_t *slice, uint32_t width, uint64_t hash, unsigned int probes);

/* Of a whole level 2 in memory. */
static inline bool signature_top_test(const uint8_t *slices, uint32_t width, uint64_t hash,
				      unsigned int probes)
{
	return signature_slice_test(slices + (size_t)signature_slice(hash) * width, width, hash,
				    probes);
}

/* Sets in `to` every bit that a key in `from` could have set there. The widths may differ. */
void signature_slice_merge(uint8_t *to, uint32_t to_width, const uint8_t *from,
			   uint32_t from_width);
