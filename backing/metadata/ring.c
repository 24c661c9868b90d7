#include "backing/metadata/ring.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define CHUNK_PAGES 1024

static uint32_t chunk_pages(const struct ring *ring)
{
	return MIN(ring->geometry->journal_pages, CHUNK_PAGES);
}

int ring_init(struct ring *ring, struct device *device, struct device *const *members,
	      unsigned int member_count, const struct superblock *superblock)
{
	*ring = (struct ring){
		.device = device,
		.geometry = &superblock->geometry,
		.seed = superblock_seed(superblock),
		.copy_count = 2 * member_count,
		.draft = io_allocate(PAGE_BYTES),
	};
	for (unsigned int i = 0; i < ring->copy_count; i++) {
		ring->copies[i].device = members[i / 2];
		ring->copies[i].pages = io_allocate((size_t)chunk_pages(ring) * PAGE_BYTES);
		if (!ring->copies[i].pages)
			return -ENOMEM;
	}
	return ring->draft ? 0 : -ENOMEM;
}

void ring_destroy(struct ring *ring)
{
	for (unsigned int i = 0; i < ring->copy_count; i++)
		free(ring->copies[i].pages);
	free(ring->draft);
}

static uint8_t *load(struct ring *ring, uint64_t sequence, unsigned int index, bool ahead)
{
	struct ring_copy *copy = &ring->copies[index];
	uint64_t offset = geometry_page_offset(ring->geometry, sequence, index % 2);
	uint64_t pages = MIN(chunk_pages(ring), geometry_pages_to_wrap(ring->geometry, sequence));

	if (offset >= copy->offset && offset < copy->offset + copy->length)
		return copy->pages + (offset - copy->offset);

	copy->offset = offset;
	copy->length = pages * PAGE_BYTES;
	if (ahead && !device_read(copy->device, offset, copy->pages, copy->length))
		return copy->pages;
	/* One bad sector must not take its neighbours with it. */
	copy->length = PAGE_BYTES;
	if (device_read(copy->device, offset, copy->pages, PAGE_BYTES))
		memset(copy->pages, 0, PAGE_BYTES);
	return copy->pages;
}

static bool is_newer(const struct page_header *page, const struct page_header *other)
{
	return page->sequence != other->sequence ? page->sequence > other->sequence
						 : page->epoch > other->epoch;
}

static void mend(struct ring *ring, uint64_t sequence, unsigned int index, uint8_t *page)
{
	struct device *device = ring->copies[index].device;

	if (device_write(device, geometry_page_offset(ring->geometry, sequence, index % 2), page,
			 PAGE_BYTES))
		ring->refused = device;
	else
		ring->mended++;
}

const void *ring_read(struct ring *ring, uint64_t sequence, uint32_t least_epoch, int flags,
		      struct page_header *header)
{
	uint8_t *pages[RING_COPIES];
	const uint8_t *best = NULL;
	unsigned int count = 0;

	for (; count < ring->copy_count && (!best || (flags & RING_BOTH)); count++) {
		struct page_header found;

		pages[count] = load(ring, sequence, count, flags & RING_AHEAD);
		if (!page_decode(pages[count], ring->seed, ring->geometry->slots, &found) ||
		    found.epoch < least_epoch ||
		    (found.sequence != sequence && !(flags & RING_ANY_LAP)))
			continue;
		if (!best || is_newer(&found, header)) {
			best = pages[count];
			*header = found;
		}
	}
	for (unsigned int i = 0; best && (flags & RING_MEND) && i < count; i++)
		if (pages[i] && pages[i] != best && memcmp(pages[i], best, PAGE_BYTES) != 0)
			mend(ring, sequence, i, memcpy(pages[i], best, PAGE_BYTES));
	return best;
}

const void *ring_read_draft(struct ring *ring, unsigned int index, struct page_header *header)
{
	struct device *member = ring->copies[(size_t)index / DRAFT_BLOCKS * 2].device;
	uint64_t offset = DRAFT_OFFSET + (uint64_t)index % DRAFT_BLOCKS * PAGE_BYTES;

	if (device_read(member, offset, ring->draft, PAGE_BYTES) ||
	    !page_decode_draft(ring->draft, ring->seed, ring->geometry->slots, header))
		return NULL;
	return ring->draft;
}

bool ring_member_has(struct ring *ring, unsigned int member, uint64_t sequence)
{
	struct page_header found;

	for (unsigned int i = 2 * member; i < 2 * member + 2; i++)
		if (page_decode(load(ring, sequence, i, true), ring->seed, ring->geometry->slots,
				&found) &&
		    found.sequence == sequence)
			return true;
	return false;
}

static int write_out(struct ring *ring)
{
	int result = 0;

	for (int copy = 0; copy < 2 && ring->unwritten && !result; copy++)
		result = device_write(
			ring->device,
			geometry_page_offset(ring->geometry, ring->unwritten_first, copy),
			ring->copies[0].pages, (uint64_t)ring->unwritten * PAGE_BYTES);
	ring->unwritten = 0;
	return result;
}

int ring_append(struct ring *ring, uint64_t sequence, const void *page)
{
	for (unsigned int i = 0; i < ring->copy_count; i++)
		ring->copies[i].length = 0;
	if (!ring->unwritten)
		ring->unwritten_first = sequence;
	memcpy(ring->copies[0].pages + (size_t)ring->unwritten++ * PAGE_BYTES, page, PAGE_BYTES);
	if (ring->unwritten == chunk_pages(ring) ||
	    geometry_pages_to_wrap(ring->geometry, sequence) == 1)
		return write_out(ring);
	return 0;
}

int ring_sync(struct ring *ring)
{
	int result = write_out(ring);

	return result ? result : device_flush(ring->device);
}
