/*
 * A hash table over a dense array of rows, each of which starts with its key. Rows stay in the
 * order they were added. All zeros is an empty table.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "capture/index/array.h"

struct table {
	uint64_t *slots; /* the hash above the row's number plus one; 0 is free */
	uint32_t mask;
	uint32_t count;
	uint32_t capacity;
	uint32_t row_size;
	void *rows;
	uint64_t secret; /* for hashing its keys, once room has been reserved */
};

/* Random for each process, so that traffic cannot be made to collide. */
uint64_t table_secret(void);

static inline uint64_t table_mix(uint64_t first, uint64_t second)
{
	uint64_t product = (first ^ first >> 32) * 0x9e3779b97f4a7c15ULL + second;

	return (product ^ product >> 32) * 0xd6e8feb86659fd93ULL;
}

/* The first step of hashing two words. Its result still needs table_mix(). */
static inline uint64_t table_fold(uint64_t secret, uint64_t first, uint64_t second)
{
#ifdef __SIZEOF_INT128__
	__uint128_t product =
		(__uint128_t)(first ^ secret) * (second ^ (secret << 23 | secret >> 41));

	return (uint64_t)product ^ (uint64_t)(product >> 64);
#else
	return table_mix(table_mix(first ^ secret, secret), second);
#endif
}

/* More words are hashed by passing one result on as the next secret. */
static inline uint64_t table_hash(uint64_t secret, uint64_t first, uint64_t second)
{
	return table_mix(table_fold(secret, first, second), secret);
}

int table_grow(struct table *table, size_t more, size_t row_size);

/* Makes room for `more` rows, which may move them all. */
static inline int table_reserve(struct table *table, size_t more, size_t row_size)
{
	if (table->slots && more <= table->capacity - table->count)
		return 0;
	return table_grow(table, more, row_size);
}

/* GCC takes a function that only prefetches for one without effect, and drops the calls to it. */
static inline void table_prefetch_line(const void *address)
{
	__builtin_prefetch(address);
	__asm__ volatile("");
}

static inline void table_prefetch(const struct table *table, uint64_t hash)
{
	table_prefetch_line(&table->slots[hash >> 32 & table->mask]);
}

/* Fetches the row that the key most likely has, once its slot has been fetched. */
static inline void table_prefetch_row(const struct table *table, uint64_t hash, size_t row_size)
{
	uint32_t mark = hash >> 32;
	uint32_t place = mark & table->mask;
	uint32_t number = table->slots[(place + (table->slots[place] >> 32 != mark)) & table->mask];

	table_prefetch_line((char *)table->rows + (number - (number != 0)) * row_size);
}

/* Finds the key's row, or adds one that is zero but for the key. Room must be reserved. */
static inline __attribute__((always_inline)) void *
table_row(struct table *table, uint64_t hash, const void *key, size_t key_size, size_t row_size)
{
	uint32_t mark = hash >> 32;
	uint32_t place = mark & table->mask;
	char *row;

	for (; table->slots[place]; place = (place + 1) & table->mask) {
		uint64_t slot = table->slots[place];

		row = (char *)table->rows + ((uint32_t)slot - 1) * row_size;
		if (slot >> 32 == mark && !memcmp(row, key, key_size))
			return row;
	}
	row = (char *)table->rows + table->count++ * row_size;
	table->slots[place] = (uint64_t)mark << 32 | table->count;
	memcpy(row, key, key_size);
	memset(row + key_size, 0, row_size - key_size);
	return row;
}

/* NULL if the key has no row. */
static inline __attribute__((always_inline)) void *
table_find(const struct table *table, uint64_t hash, const void *key, size_t key_size)
{
	uint32_t mark = hash >> 32;

	for (uint32_t place = mark & table->mask; table->count && table->slots[place];
	     place = (place + 1) & table->mask) {
		uint64_t slot = table->slots[place];
		char *row = (char *)table->rows + ((uint32_t)slot - 1) * (size_t)table->row_size;

		if (slot >> 32 == mark && !memcmp(row, key, key_size))
			return row;
	}
	return NULL;
}

/* Forgets the rows, but leaves their bytes where they are. */
void table_reset(struct table *table);
/* Keeps the memory, unless far less of it was used than there is. */
void table_clear(struct table *table);
void table_free(struct table *table);
