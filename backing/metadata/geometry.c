#include "backing/metadata/geometry.h"

#include <sys/param.h>

#include "backing/cache.h"
#include "backing/metadata/format.h"

#define MIN_SPARE_SLOTS 16
#define MAX_SPARE_SLOTS 65536
#define MIN_UNFLUSHED_PAGES 4
#define MAX_UNFLUSHED_PAGES 4096

bool geometry_derive(struct geometry *geometry)
{
	if (geometry->capacity < GEOMETRY_MIN_CAPACITY ||
	    geometry->capacity > GEOMETRY_MAX_CAPACITY || geometry->spare_slots < MIN_SPARE_SLOTS ||
	    geometry->spare_slots > MAX_SPARE_SLOTS ||
	    geometry->unflushed_pages < MIN_UNFLUSHED_PAGES ||
	    geometry->unflushed_pages > MAX_UNFLUSHED_PAGES)
		return false;

	geometry->slots = geometry->capacity + geometry->spare_slots;
	geometry->sweep_pages = howmany(geometry->slots, PAGE_SWEEP(PAGE_MAX_DELTAS));
	/* Beyond one sweep: the unflushed tail, and twice as much for recovery to correct it. */
	geometry->journal_pages = geometry->sweep_pages + 3 * geometry->unflushed_pages + 4;

	uint64_t journal_size = (uint64_t)geometry->journal_pages * PAGE_BYTES;

	geometry->data_offset = JOURNAL_OFFSET + journal_size;
	geometry->copy_offset = geometry_slot_offset(geometry, geometry->slots);
	geometry->size = geometry->copy_offset + journal_size;
	return true;
}

bool geometry_for_capacity(struct geometry *geometry, uint64_t capacity, uint32_t spare_slots)
{
	if (capacity > GEOMETRY_MAX_CAPACITY)
		return false;
	if (!spare_slots)
		spare_slots = MIN(MAX(capacity / 16, 256), 8192);
	*geometry = (struct geometry){
		.capacity = capacity,
		.spare_slots = spare_slots,
		.unflushed_pages = MAX(spare_slots / 16, MIN_UNFLUSHED_PAGES),
	};
	return geometry_derive(geometry);
}

bool geometry_for_size(struct geometry *geometry, uint64_t size, uint32_t spare_slots)
{
	uint64_t low = GEOMETRY_MIN_CAPACITY;
	uint64_t high = GEOMETRY_MAX_CAPACITY;

	while (low < high) {
		uint64_t middle = (low + high + 1) / 2;

		if (geometry_for_capacity(geometry, middle, spare_slots) && geometry->size <= size)
			low = middle;
		else
			high = middle - 1;
	}
	return geometry_for_capacity(geometry, low, spare_slots) && geometry->size <= size;
}

uint64_t geometry_slot_offset(const struct geometry *geometry, uint32_t slot)
{
	return geometry->data_offset + (uint64_t)slot * CACHE_BLOCK_SIZE;
}

uint64_t geometry_page_offset(const struct geometry *geometry, uint64_t sequence, bool copy)
{
	return (copy ? geometry->copy_offset : JOURNAL_OFFSET) +
	       (sequence - 1) % geometry->journal_pages * PAGE_BYTES;
}

uint32_t geometry_pages_to_wrap(const struct geometry *geometry, uint64_t sequence)
{
	return geometry->journal_pages - (sequence - 1) % geometry->journal_pages;
}
