#include "tests/engine/image.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

struct image_page {
	unsigned int users;
	uint8_t bytes[IMAGE_PAGE_SIZE];
};

void *must_allocate(uint64_t size)
{
	void *memory = calloc(1, size ? size : 1);

	if (!memory)
		abort();
	return memory;
}

void image_grow(struct image *image, uint64_t size)
{
	uint64_t count = MAX(howmany(size, IMAGE_PAGE_SIZE), image->page_count);
	struct image_page **pages = must_allocate(count * sizeof(struct image_page *));

	for (uint64_t i = 0; i < image->page_count; i++)
		pages[i] = image->pages[i];
	free(image->pages);
	*image = (struct image){ pages, count };
}

void image_copy(struct image *to, const struct image *from)
{
	*to = (struct image){ 0 };
	image_grow(to, from->page_count * IMAGE_PAGE_SIZE);
	for (uint64_t i = 0; i < from->page_count; i++) {
		to->pages[i] = from->pages[i];
		if (from->pages[i])
			from->pages[i]->users++;
	}
}

static void replace(struct image_page **place, struct image_page *page)
{
	if (*place && !--(*place)->users)
		free(*place);
	*place = page;
}

void image_destroy(struct image *image)
{
	for (uint64_t i = 0; i < image->page_count; i++)
		replace(&image->pages[i], NULL);
	free(image->pages);
}

void image_read(const struct image *image, uint64_t offset, void *buffer, uint64_t length)
{
	for (uint64_t done = 0, part; done < length; done += part) {
		const struct image_page *page = image->pages[(offset + done) / IMAGE_PAGE_SIZE];
		uint64_t start = (offset + done) % IMAGE_PAGE_SIZE;

		part = MIN(length - done, IMAGE_PAGE_SIZE - start);
		if (page)
			memcpy((uint8_t *)buffer + done, page->bytes + start, part);
		else
			memset((uint8_t *)buffer + done, 0, part);
	}
}

static uint8_t *own_page(struct image_page **place)
{
	if (*place && (*place)->users == 1)
		return (*place)->bytes;

	struct image_page *page = must_allocate(sizeof(*page));

	if (*place)
		*page = **place;
	page->users = 1;
	replace(place, page);
	return page->bytes;
}

void image_write(struct image *image, uint64_t offset, const void *buffer, uint64_t length)
{
	for (uint64_t done = 0, part; done < length; done += part) {
		struct image_page **place = &image->pages[(offset + done) / IMAGE_PAGE_SIZE];
		uint64_t start = (offset + done) % IMAGE_PAGE_SIZE;

		part = MIN(length - done, IMAGE_PAGE_SIZE - start);
		if (buffer)
			memcpy(own_page(place) + start, (const uint8_t *)buffer + done, part);
		else if (part == IMAGE_PAGE_SIZE)
			replace(place, NULL);
		else if (*place)
			memset(own_page(place) + start, 0, part);
	}
}

bool image_is_mapped(const struct image *image, uint64_t offset)
{
	return image->pages[offset / IMAGE_PAGE_SIZE];
}
