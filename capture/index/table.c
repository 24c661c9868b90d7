#include "capture/index/table.h"

#include <errno.h>
#include <sys/auxv.h>
#include <sys/mman.h>

#include "common/bytes.h"
#include "common/macros.h"

#define MIN_CAPACITY 64U
#define MAX_CAPACITY (1U << 28)
#define ALWAYS_KEPT 2048U
#define CACHE_LINE 64

uint64_t table_secret(void)
{
	const uint8_t *random = (const uint8_t *)getauxval(AT_RANDOM);

	/* The C library guards the stack with these bytes, so they are not used as they are. */
	return table_mix(load_le64(random), load_le64(random + 8)) | 1;
}

/* In small pages, nearly every look-up in a large table would miss the TLB. */
static void *allocate(size_t size)
{
	void *memory;

	if (size < HUGE_PAGE_BYTES / 2)
		return aligned_alloc(CACHE_LINE, size);
	size = roundup(size, HUGE_PAGE_BYTES);
	memory = aligned_alloc(HUGE_PAGE_BYTES, size);
	if (memory)
		madvise(memory, size, MADV_HUGEPAGE);
	return memory;
}

int table_grow(struct table *table, size_t more, size_t row_size)
{
	size_t capacity = table->slots ? table->capacity : MIN_CAPACITY;

	if (more > MAX_CAPACITY - table->count)
		return -ENOMEM;
	while (capacity < table->count + more)
		capacity *= 2;

	uint32_t mask = 2 * capacity - 1;
	uint64_t *slots = allocate(2 * capacity * sizeof(*slots));
	void *rows = allocate(capacity * row_size);

	if (!slots || !rows) {
		free(slots);
		free(rows);
		return -ENOMEM;
	}
	memset(slots, 0, 2 * capacity * sizeof(*slots));
	for (size_t i = 0; table->slots && i <= table->mask; i++) {
		uint32_t place = table->slots[i] >> 32 & mask;

		if (!table->slots[i])
			continue;
		while (slots[place])
			place = (place + 1) & mask;
		slots[place] = table->slots[i];
	}
	if (table->count)
		memcpy(rows, table->rows, table->count * row_size);
	free(table->slots);
	free(table->rows);
	*table = (struct table){ slots, mask, table->count, capacity, rows };
	return 0;
}

void table_clear(struct table *table)
{
	if (table->capacity > ALWAYS_KEPT && table->count < table->capacity / 16)
		table_free(table);
	else if (table->count)
		memset(table->slots, 0, (table->mask + 1UL) * sizeof(*table->slots));
	table->count = 0;
}

void table_free(struct table *table)
{
	free(table->slots);
	free(table->rows);
	*table = (struct table){ 0 };
}
