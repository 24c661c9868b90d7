/* The bytes of a simulated device, in pages that copies share until they are written. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define IMAGE_PAGE_SIZE 4096

struct image {
	struct image_page **pages; /* NULL for a hole */
	uint64_t page_count;
};

/* Ends the program when memory runs out. Zeroed. */
void *must_allocate(uint64_t size);

void image_grow(struct image *image, uint64_t size);
void image_copy(struct image *to, const struct image *from);
void image_destroy(struct image *image);

void image_read(const struct image *image, uint64_t offset, void *buffer, uint64_t length);
/* Without a buffer it writes zeros, and makes holes of whole pages. */
void image_write(struct image *image, uint64_t offset, const void *buffer, uint64_t length);
bool image_is_mapped(const struct image *image, uint64_t offset);
