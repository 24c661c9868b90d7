/*
 * Learns for each volume in how large a piece to cache it. For every size of aligned extent, it
 * notes at each read how many reads ago the extent was last used. From those gaps follows how often
 * an LRU cache of such extents would miss (Che's approximation), and so what it would cost the
 * disk. The cheapest size is chosen. The reads are a sample of the regions, whether they hit or
 * not, so the choice does not depend on itself.
 */
#pragma once

#include "backing/policy/policy.h"

/* The request alone, then 16 KiB to 1 MiB. */
#define AROUND_SIZES 8
/* One for each doubling of the gap. The last also takes first uses. */
#define GAP_BANDS 32

enum around_verdict {
	AROUND_DOES_NOT_PAY,
	/* Extents hit as often as single blocks, but too few fit to fetch one for every miss. */
	AROUND_PAYS_IF_KEPT,
	AROUND_PAYS,
};

struct locality {
	float gaps[AROUND_SIZES][GAP_BANDS];
	float spans[AROUND_SIZES]; /* blocks that the reads would fetch if they all missed */
	float reads;
	uint16_t unreviewed;
	uint16_t extent_blocks; /* the last size that was chosen, or 0 */
	enum around_verdict verdict;
	float allowance; /* in seeks, for fetching under AROUND_PAYS_IF_KEPT */
	uint64_t head;	 /* where the last read of unknown blocks ended */
};

struct around {
	struct extent_use {
		uint32_t stamp;
		uint16_t tag;
	} __attribute__((packed)) * uses;
	uint32_t use_count, capacity;
	uint64_t reads;
	struct locality *volumes[POLICY_VOLUMES]; /* NULL before the first read */
	unsigned int volume_count;
};

struct around_read {
	struct policy_range request;
	uint8_t volume;
	bool missed, widened;
	bool hits_anyway; /* a scan left it in the cache, so it favours no size */
	float transfer;	  /* the cost of a block, in seeks */
};

bool around_init(struct around *around, uint32_t capacity);
void around_release(struct around *around);
size_t around_memory(const struct around *around);
/* The block is in the cache for another reason, so its next read is no argument for extents. */
void around_note_cached(struct around *around, uint8_t volume, uint64_t block);
void around_observe(struct around *around, const struct around_read *read);
