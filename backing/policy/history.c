#include "backing/policy/history.h"

#include <string.h>

#include "common/huge_pages.h"

/* An entry is a fingerprint above the level plus one, or 0. */
#define RUNG_MASK 7U

bool history_init(struct history *history, uint32_t capacity)
{
	history->bucket_count = (uint32_t)((uint64_t)capacity * 7 / 16 / HISTORY_WAYS) + 1;
	history->buckets = huge_pages_alloc(history->bucket_count * sizeof(*history->buckets));
	return history->buckets;
}

void history_release(struct history *history)
{
	huge_pages_free(history->buckets, history->bucket_count * sizeof(*history->buckets));
}

size_t history_memory(const struct history *history)
{
	return history->bucket_count * sizeof(*history->buckets);
}

static uint16_t *bucket_of(const struct history *history, uint64_t hash)
{
	return history->buckets[(hash >> 32) * history->bucket_count >> 32];
}

static uint16_t fingerprint(uint64_t hash)
{
	return (uint16_t)(hash >> 16) & ~RUNG_MASK;
}

static int way_of(const uint16_t *bucket, uint64_t hash)
{
	for (int way = 0; way < HISTORY_WAYS && bucket[way]; way++)
		if ((bucket[way] & ~RUNG_MASK) == fingerprint(hash))
			return way;
	return -1;
}

int history_find(const struct history *history, uint64_t hash)
{
	const uint16_t *bucket = bucket_of(history, hash);
	int way = way_of(bucket, hash);

	return way < 0 ? -1 : (int)(bucket[way] & RUNG_MASK) - 1;
}

int history_take(struct history *history, uint64_t hash)
{
	uint16_t *bucket = bucket_of(history, hash);
	int way = way_of(bucket, hash);

	if (way < 0)
		return -1;

	int level = (int)(bucket[way] & RUNG_MASK) - 1;

	memmove(bucket + way, bucket + way + 1, (HISTORY_WAYS - 1 - way) * sizeof(*bucket));
	bucket[HISTORY_WAYS - 1] = 0;
	return level;
}

void history_add(struct history *history, uint64_t hash, unsigned int level)
{
	uint16_t *bucket = bucket_of(history, hash);

	memmove(bucket + 1, bucket, (HISTORY_WAYS - 1) * sizeof(*bucket));
	bucket[0] = fingerprint(hash) | (level + 1);
}
