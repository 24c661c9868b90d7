#include "capture/index/table.h"

#include <errno.h>
#include <sys/auxv.h>

#include "common/bytes.h"
#include "common/huge_pages.h"

#define MIN_CAPACITY 64U
#define MAX_CAPACITY (1U << 28)
#define ALWAYS_KEPT 2048U

uint64_t table_secret(void)
{
	const uint8_t *random = (const uint8_t *)getauxval(AT_RANDOM);

	/* The C library guards the stack with these bytes, so they are not used as they are. */
	return table_mix(load_le64(random), load_le64(random + 8)) | 1;
}

int table_grow(struct table *table, size_t more, size_t row_size)
{
	size_t capacity = table->slots ? table->capacity : MIN_CAPACITY;

	if (more > MAX_CAPACITY - table->count)
		return -ENOMEM;
	while (capacity < table->count + more)
		capacity *= 2;

	uint32_t mask = 2 * capacity - 1;
	uint64_t *slots = huge_pages_alloc(2 * capacity * sizeof(*slots));
	struct table grown = { slots,	      mask,	table->count,
			       capacity,      row_size, huge_pages_alloc(capacity * row_size),
			       table_secret() };

	if (!slots || !grown.rows) {
		table_free(&grown);
		return -ENOMEM;
	}
	for (size_t i = 0; table->slots && i <= table->mask; i++) {
		uint32_t place = table->slots[i] >> 32 & mask;

		if (!table->slots[i])
			continue;
		while (slots[place])
			place = (place + 1) & mask;
		slots[place] = table->slots[i];
	}
	if (table->count)
		memcpy(grown.rows, table->rows, table->count * row_size);
	table_free(table);
	*table = grown;
	return 0;
}

void table_reset(struct table *table)
{
	if (table->count)
		memset(table->slots, 0, (table->mask + 1UL) * sizeof(*table->slots));
	table->count = 0;
}

void table_clear(struct table *table)
{
	if (table->capacity > ALWAYS_KEPT && table->count < table->capacity / 16)
		table_free(table);
	table_reset(table);
}

void table_free(struct table *table)
{
	huge_pages_free(table->slots, 2 * sizeof(*table->slots) * table->capacity);
	huge_pages_free(table->rows, (size_t)table->capacity * table->row_size);
	*table = (struct table){ 0 };
}
