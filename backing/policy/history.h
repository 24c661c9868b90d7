/*
 * Remembers, by fingerprint, the level of blocks that were lately evicted or turned away: nearly
 * half as many as the cache holds, at two bytes each. A rare false match costs only a wrong guess.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HISTORY_WAYS 8

struct history {
	uint16_t (*buckets)[HISTORY_WAYS]; /* newest first */
	uint32_t bucket_count;
};

bool history_init(struct history *history, uint32_t capacity);
void history_release(struct history *history);
size_t history_memory(const struct history *history);

/* The block's level, or -1. */
int history_find(const struct history *history, uint64_t hash);
/* The same, and forgets it. */
int history_take(struct history *history, uint64_t hash);
void history_add(struct history *history, uint64_t hash, unsigned int level);
