/*
 * Memory for large tables and I/O buffers. In small pages nearly every probe of a large table
 * misses the TLB, and direct I/O pins huge pages far more cheaply.
 */
#pragma once

#include <stddef.h>

#include "common/macros.h"

/*
 * Returns zeroed memory, or NULL. It is aligned to a cache line, and to 4 KiB if the size is a
 * multiple of that. From half a huge page up it comes straight from the kernel, is aligned to a
 * huge page and takes no RAM until it is touched.
 */
void *huge_pages_alloc(size_t size);
/* Takes the size that was asked for. `memory` may be NULL. */
void huge_pages_free(void *memory, size_t size);
/* Makes a part resident, from the start of a page on, if the kernel can. It changes no byte. */
void huge_pages_populate(void *memory, size_t size);
