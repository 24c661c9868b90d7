#include "common/huge_pages.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define CACHE_LINE 64
#define MANY_PAGES 8
#define SMALL_PAGE 4096
#define LEAST_MAPPED (HUGE_PAGE_BYTES / 2)

void *huge_pages_alloc(size_t size)
{
	if (size < LEAST_MAPPED) {
		void *memory;

		if (posix_memalign(&memory, size % SMALL_PAGE ? CACHE_LINE : SMALL_PAGE, size))
			return NULL;
		return memset(memory, 0, size);
	}
	if (size > SIZE_MAX / 2)
		return NULL;

	size_t length = roundup(size, HUGE_PAGE_BYTES);
	uint8_t *start = mmap(NULL, length + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (start == MAP_FAILED)
		return NULL;

	size_t lead = -(uintptr_t)start % HUGE_PAGE_BYTES;

	if (lead)
		munmap(start, lead);
	munmap(start + lead + length, HUGE_PAGE_BYTES - lead);
	/* A last page is not worth its RAM if it is less than half used, or one among many. */
	size_t slack = size < MANY_PAGES * HUGE_PAGE_BYTES ? LEAST_MAPPED : 0;

	madvise(start + lead, (size + slack) & ~(HUGE_PAGE_BYTES - 1), MADV_HUGEPAGE);
	return start + lead;
}

void huge_pages_populate(void *memory, size_t size)
{
	madvise(memory, size, MADV_POPULATE_WRITE);
}

void huge_pages_free(void *memory, size_t size)
{
	if (size < LEAST_MAPPED)
		free(memory);
	else if (memory)
		munmap(memory, roundup(size, HUGE_PAGE_BYTES));
}
