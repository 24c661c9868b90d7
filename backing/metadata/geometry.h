/* Where things lie on the SSD. Everything follows from three numbers in the superblock. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define GEOMETRY_MIN_CAPACITY 16
#define GEOMETRY_MAX_CAPACITY (UINT32_C(0xff) << 24)

struct geometry {
	uint32_t capacity;
	uint32_t
		spare_slots; /* hold old versions until a flush, and victims until they are clean */
	uint32_t unflushed_pages;

	uint32_t slots;
	uint32_t sweep_pages; /* this many pages in a row describe every slot */
	uint32_t journal_pages;
	uint64_t data_offset, copy_offset, size;
};

/* Fills in the rest from the first three fields. False if they are out of range. */
bool geometry_derive(struct geometry *geometry);
/* spare_slots may be 0 for the default. */
bool geometry_for_capacity(struct geometry *geometry, uint64_t capacity, uint32_t spare_slots);
bool geometry_for_size(struct geometry *geometry, uint64_t size, uint32_t spare_slots);

uint64_t geometry_slot_offset(const struct geometry *geometry, uint32_t slot);
uint64_t geometry_page_offset(const struct geometry *geometry, uint64_t sequence, bool copy);
/* How many pages from this one lie side by side before the ring wraps. */
uint32_t geometry_pages_to_wrap(const struct geometry *geometry, uint64_t sequence);
