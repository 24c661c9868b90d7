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

int ring_init(struct ring *ring, struct device *device, const struct superblock *superblock)
{
	*ring = (struct ring){
		.device = device,
		.geometry = &superblock->geometry,
		.seed = superblock_seed(superblock),
	};
	for (int mirror = 0; mirror < 2; mirror++)
		ring->copies[mirror].pages = io_allocate((size_t)chunk_pages(ring) * PAGE_BYTES);
	return ring->copies[0].pages && ring->copies[1].pages ? 0 : -ENOMEM;
}

void ring_destroy(struct ring *ring)
{
	free(ring->copies[0].pages);
	free(ring->copies[1].pages);
}

static uint8_t *load(struct ring *ring, uint64_t sequence, bool mirror, bool ahead)
{
	struct ring_copy *copy = &ring->copies[mirror];
	uint64_t offset = geometry_page_offset(ring->geometry, sequence, mirror);
	uint64_t pages = MIN(chunk_pages(ring), geometry_pages_to_wrap(ring->geometry, sequence));

	if (offset >= copy->offset && offset < copy->offset + copy->length)
		return copy->pages + (offset - copy->offset);

	copy->offset = offset;
	copy->length = pages * PAGE_BYTES;
	if (ahead && !device_read(ring->device, offset, copy->pages, copy->length))
		return copy->pages;
	/* One bad sector must not take its neighbours with it. */
	copy->length = PAGE_BYTES;
	if (device_read(ring->device, offset, copy->pages, PAGE_BYTES))
		memset(copy->pages, 0, PAGE_BYTES);
	return copy->pages;
}

static bool is_newer(const struct page_header *page, const struct page_header *other)
{
	return page->sequence != other->sequence ? page->sequence > other->sequence
						 : page->epoch > other->epoch;
}

const void *ring_read(struct ring *ring, uint64_t sequence, uint32_t least_epoch, int flags,
		      struct page_header *header)
{
	uint8_t *pages[2] = { NULL, NULL };
	int best = -1;

	for (int mirror = 0; mirror < 2 && (best < 0 || (flags & RING_BOTH)); mirror++) {
		struct page_header found;

		pages[mirror] = load(ring, sequence, mirror, flags & RING_AHEAD);
		if (!page_decode(pages[mirror], ring->seed, ring->geometry->slots, &found) ||
		    found.epoch < least_epoch ||
		    (found.sequence != sequence && !(flags & RING_ANY_LAP)))
			continue;
		if (best < 0 || is_newer(&found, header)) {
			best = mirror;
			*header = found;
		}
	}
	if (best < 0)
		return NULL;

	uint8_t *other = pages[!best];

	if ((flags & RING_MEND) && other && memcmp(other, pages[best], PAGE_BYTES) != 0) {
		memcpy(other, pages[best], PAGE_BYTES);
		if (!device_write(ring->device,
				  geometry_page_offset(ring->geometry, sequence, !best), other,
				  PAGE_BYTES))
			ring->mended++;
	}
	return pages[best];
}

static int write_out(struct ring *ring)
{
	int result = 0;

	for (int mirror = 0; mirror < 2 && ring->unwritten && !result; mirror++)
		result = device_write(
			ring->device,
			geometry_page_offset(ring->geometry, ring->unwritten_first, mirror),
			ring->copies[0].pages, (uint64_t)ring->unwritten * PAGE_BYTES);
	ring->unwritten = 0;
	return result;
}

int ring_append(struct ring *ring, uint64_t sequence, const void *page)
{
	ring->copies[0].length = 0;
	ring->copies[1].length = 0;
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
