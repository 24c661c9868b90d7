#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "common/macros.h"

/* As calloc(), for a table that is probed at random: in small pages each probe misses the TLB. */
static inline void *calloc_huge(size_t count, size_t size)
{
	uint8_t *memory = calloc(count, size);
	size_t lead = -(uintptr_t)memory % HUGE_PAGE_BYTES;

	if (memory && count * size >= lead + HUGE_PAGE_BYTES)
		madvise(memory + lead, (count * size - lead) & ~(HUGE_PAGE_BYTES - 1),
			MADV_HUGEPAGE);
	return memory;
}
