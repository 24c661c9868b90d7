/*
 * One journal page: some changes (deltas), then the state of the next slots in a sweep that goes
 * round the table for ever. The sweep takes the place of checkpoints.
 */
#pragma once

#include "backing/metadata/map.h"

struct delta {
	uint32_t slot;
	bool with_data;
	struct entry entry; /* a free one still names the key that left */
	uint64_t checksum;  /* whole, with data */
};

struct page_header {
	uint64_t sequence, durable, swept;
	uint32_t epoch;
	uint16_t deltas, flags, durable_deltas;
};

/* A page is built in this order. The sweep must see the map just as the last delta left it. */
void page_begin(void *page);
void page_add_delta(void *page, const struct delta *delta);
/* Returns how many slots it swept. */
uint32_t page_sweep(void *page, const struct map *map, uint64_t swept);
/* Takes all of `header` but `swept` and `deltas`. */
void page_stamp(void *page, const struct page_header *header, uint64_t seed);
/* Fills PAGE_BYTES with a stamped draft of a page that has no sweep yet. Returns its length. */
uint32_t page_draft(void *draft, const void *page, const struct page_header *header, uint64_t seed);

unsigned int page_delta_count(const void *page);
/* False unless the PAGE_BYTES bytes are a whole page of this cache, naming only its slots. */
bool page_decode(const void *page, uint64_t seed, uint32_t slots, struct page_header *header);
bool page_decode_draft(const void *draft, uint64_t seed, uint32_t slots,
		       struct page_header *header);
struct delta page_delta(const void *page, unsigned int index);
/* Fills in as many entries as the page has swept. */
void page_swept_entries(const void *page, struct entry *entries);
