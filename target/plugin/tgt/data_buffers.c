#include "target/plugin/tgt/data_buffers.h"

#include <assert.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/block/loan.h"
#include "common/huge_pages.h"

#define PAGE_BYTES ((size_t)4096)
#define POOL_PAGES 8192
/* A buffer of order N has 2^N pages, and the spare one. */
#define ORDERS 9

static_assert(DATA_BUFFER_MOST_PAGES == (1 << (ORDERS - 1)) + 1, "the largest order");

static struct {
	uint8_t *memory;
	size_t pages_cut, taken;
	bool ran_out;
	void *unused[ORDERS]; /* each starts with the address of the next */
	uint8_t order_at[POOL_PAGES];
	struct loan *loan_at[POOL_PAGES];
} pool;

bool data_buffer_is_pooled(const void *buffer)
{
	return pool.memory && (uintptr_t)buffer - (uintptr_t)pool.memory < POOL_PAGES * PAGE_BYTES;
}

static size_t page_of(const void *buffer)
{
	return ((const uint8_t *)buffer - pool.memory) / PAGE_BYTES;
}

struct loan *data_buffer_borrow(void *buffer, size_t length)
{
	return pool.loan_at[page_of(buffer)] = loan_create(buffer, howmany(length, PAGE_BYTES));
}

const struct loan *data_buffer_loan(const void *buffer)
{
	return data_buffer_is_pooled(buffer) ? pool.loan_at[page_of(buffer)] : NULL;
}

static void *cut(unsigned int order)
{
	size_t first = pool.pages_cut, pages = ((size_t)1 << order) + 1;

	if (!pool.memory)
		pool.memory = huge_pages_alloc(POOL_PAGES * PAGE_BYTES);
	if (!pool.memory || first + pages > POOL_PAGES) {
		pool.ran_out = true;
		return NULL;
	}
	pool.order_at[first] = order;
	pool.pages_cut += pages;
	return pool.memory + first * PAGE_BYTES;
}

static void *take_pooled(unsigned int order)
{
	void *buffer = pool.unused[order];

	if (buffer)
		pool.unused[order] = *(void **)buffer;
	else
		buffer = cut(order);
	pool.taken += buffer != NULL;
	return buffer;
}

void *data_buffer_take(size_t size)
{
	unsigned int order = 0;

	while (order < ORDERS && PAGE_BYTES << order < size)
		order++;

	void *buffer = order < ORDERS ? take_pooled(order) : NULL;

	return buffer || !posix_memalign(&buffer, PAGE_BYTES, size) ? buffer : NULL;
}

void data_buffer_give(void *buffer)
{
	if (!data_buffer_is_pooled(buffer)) {
		free(buffer);
		return;
	}

	size_t first = page_of(buffer);
	void **start = (void *)(pool.memory + first * PAGE_BYTES);

	if (pool.loan_at[first])
		loan_destroy(pool.loan_at[first]);
	pool.loan_at[first] = NULL;
	*start = pool.unused[pool.order_at[first]];
	pool.unused[pool.order_at[first]] = start;
	/* The sizes that hosts want may have changed, so it is cut afresh. */
	if (!--pool.taken && pool.ran_out) {
		memset(pool.unused, 0, sizeof(pool.unused));
		pool.pages_cut = 0;
		pool.ran_out = false;
	}
}
