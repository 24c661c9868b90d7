#include "backing/metadata/ring.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "common/huge_pages.h"

#define CHUNK_PAGES 1024

static uint32_t chunk_pages(const struct ring *ring)
{
	return MIN(ring->geometry->journal_pages, CHUNK_PAGES);
}

static size_t chunk_bytes(const struct ring *ring)
{
	return (size_t)chunk_pages(ring) * PAGE_BYTES;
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
		ring->copies[i].pages = huge_pages_alloc(chunk_bytes(ring));
		if (!ring->copies[i].pages)
			return -ENOMEM;
	}
	ring->next.device = members[0];
	ring->next.pages = huge_pages_alloc(chunk_bytes(ring));
	return ring->draft && ring->next.pages ? 0 : -ENOMEM;
}

void ring_destroy(struct ring *ring)
{
	background_wait(&ring->reader);
	huge_pages_free(ring->next.pages, chunk_bytes(ring));
	for (unsigned int i = 0; i < ring->copy_count; i++)
		huge_pages_free(ring->copies[i].pages, chunk_bytes(ring));
	free(ring->draft);
}

static void aim(const struct ring *ring, struct ring_copy *copy, uint64_t sequence, bool second)
{
	uint64_t pages = MIN(chunk_pages(ring), geometry_pages_to_wrap(ring->geometry, sequence));

	copy->offset = geometry_page_offset(ring->geometry, sequence, second);
	copy->length = pages * PAGE_BYTES;
}

static void *read_chunk(void *context)
{
	struct ring_copy *copy = context;

	if (device_read(copy->device, copy->offset, copy->pages, copy->length))
		copy->length = 0;
	return NULL;
}

static void load_chunk(struct ring *ring, uint64_t sequence, unsigned int index)
{
	struct ring_copy *copy = &ring->copies[index];

	aim(ring, copy, sequence, index % 2);
	if (!index && ring->next.length && ring->next.offset == copy->offset) {
		struct ring_copy used = *copy;

		*copy = ring->next;
		ring->next = used;
	} else {
		read_chunk(copy);
	}
	if (index || !copy->length || ring->geometry->journal_pages <= CHUNK_PAGES)
		return;
	aim(ring, &ring->next, sequence + copy->length / PAGE_BYTES, false);
	if (!background_start(&ring->reader, read_chunk, &ring->next))
		ring->next.length = 0;
}

/* What was read ahead might be out of date afterwards. */
static void prepare_write(struct ring *ring)
{
	background_wait(&ring->reader);
	ring->next.length = 0;
}

static uint8_t *load(struct ring *ring, uint64_t sequence, unsigned int index, bool ahead)
{
	struct ring_copy *copy = &ring->copies[index];
	uint64_t offset = geometry_page_offset(ring->geometry, sequence, index % 2);

	if (offset >= copy->offset && offset < copy->offset + copy->length)
		return copy->pages + (offset - copy->offset);

	background_wait(&ring->reader);
	if (ahead)
		load_chunk(ring, sequence, index);
	if (ahead && copy->length)
		return copy->pages;
	/* One bad sector must not take its neighbours with it. */
	copy->offset = offset;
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

	prepare_write(ring);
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

	background_wait(&ring->reader);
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
	prepare_write(ring);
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
