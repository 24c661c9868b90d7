#include "capture/cluster/summary_cache.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "capture/query/summary.h"
#include "common/macros.h"

#define NONE SIZE_MAX
#define MOST_MERGED_WIDTH 256
#define USEFUL_FULLNESS 0.85

struct cached_summary {
	uint64_t digest;
	size_t previous; /* the entry before it in its run, or NONE */
	uint64_t offset;
	uint32_t length;
	bool is_continued;
	int64_t min_time;
	int64_t max_time;
};

struct summary_cache {
	enum index_level level;
	const char *directory;
	struct array entries;
	uint32_t widest;
	int fd;
	uint64_t size;
	uint8_t *map; /* a test touches two pages of a summary, so reading all of it would be waste
		       */
	size_t mapped;
};

struct summary_cache *summary_cache_create(enum index_level level, const char *directory)
{
	struct summary_cache *cache = malloc(sizeof(*cache));

	if (cache)
		*cache = (struct summary_cache){ .level = level, .directory = directory, .fd = -1 };
	return cache;
}

static void unmap(struct summary_cache *cache)
{
	if (cache->mapped)
		munmap(cache->map, cache->mapped);
	cache->mapped = 0;
}

void summary_cache_destroy(struct summary_cache *cache)
{
	if (!cache)
		return;
	unmap(cache);
	if (cache->fd >= 0)
		close(cache->fd);
	array_free(&cache->entries);
	free(cache);
}

uint64_t summary_cache_size(const struct summary_cache *cache)
{
	return cache->size;
}

/* From the end, where the newest are. */
static size_t find(const struct summary_cache *cache, uint64_t digest)
{
	const struct cached_summary *entries = cache->entries.data;

	for (size_t i = ARRAY_COUNT(&cache->entries, struct cached_summary); i--;)
		if (entries[i].digest == digest)
			return i;
	return NONE;
}

bool summary_cache_has(const struct summary_cache *cache, uint64_t digest)
{
	return find(cache, digest) != NONE;
}

static int open_file(struct summary_cache *cache)
{
	char *path;
	int result;

	if (asprintf(&path, "%s/hyperion-index-XXXXXX", cache->directory) < 0)
		return -ENOMEM;
	cache->fd = mkostemp(path, O_CLOEXEC);
	result = cache->fd < 0 || unlink(path) ? -errno : 0;
	free(path);
	return result;
}

static int write_summary(struct summary_cache *cache, const struct message *message)
{
	int result = cache->fd < 0 ? open_file(cache) : 0;
	ssize_t written;

	if (result)
		return result;
	written = pwrite(cache->fd, message->tail, message->tail_length, (off_t)cache->size);
	if (written != (ssize_t)message->tail_length)
		return written < 0 ? -errno : -ENOSPC;
	cache->size += written;
	return 0;
}

static bool continues_chain(const struct summary_cache *cache, const struct message *message,
			    struct cached_summary *entry)
{
	const struct chain_link *link = &message->link;
	uint64_t hash = message_hash(message->tail, message->tail_length);

	entry->digest = link->digest;
	entry->previous = link->previous ? find(cache, link->previous) : NONE;
	return link->digest == message_chain(link->previous, hash) &&
	       (!link->previous || entry->previous != NONE) &&
	       !summary_cache_has(cache, link->digest);
}

int summary_cache_add(struct summary_cache *cache, const void *bytes, size_t length)
{
	bool is_group = cache->level == INDEX_GROUPS;
	struct cached_summary entry = { .previous = NONE, .offset = cache->size };
	struct summary_header header;
	struct message message;
	size_t count;
	int result;

	if (message_decode(bytes, length, is_group ? MESSAGE_GROUP : MESSAGE_SUMMARY, &message) ||
	    summary_decode(message.tail, message.tail_length, &header) ||
	    (!is_group && !continues_chain(cache, &message, &entry)))
		return 0;
	count = is_group ? message.count : 1;
	if (!array_reserve(&cache->entries, count * sizeof(entry)))
		return -ENOMEM;
	result = write_summary(cache, &message);
	if (result)
		return result;
	entry.length = message.tail_length;
	entry.min_time = header.totals.min_time;
	entry.max_time = header.totals.max_time;
	for (size_t i = 0; i < count; i++) {
		if (is_group)
			message_item(&message, i, &entry.digest);
		array_append(&cache->entries, &entry, sizeof(entry));
	}
	if (entry.previous != NONE)
		((struct cached_summary *)cache->entries.data)[entry.previous].is_continued = true;
	cache->widest = MAX(cache->widest, header.width);
	return 1;
}

static int map_all(struct summary_cache *cache)
{
	if (cache->mapped == cache->size)
		return 0;
	unmap(cache);
	cache->map = mmap(NULL, cache->size, PROT_READ, MAP_SHARED, cache->fd, 0);
	if (cache->map == MAP_FAILED)
		return -errno;
	cache->mapped = cache->size;
	madvise(cache->map, cache->mapped, MADV_RANDOM);
	return 0;
}

enum run_verdict summary_cache_test(struct summary_cache *cache, uint64_t digest,
				    const struct expression *expression, int64_t first,
				    int64_t last)
{
	const struct cached_summary *entries = cache->entries.data;
	size_t index = find(cache, digest);

	if (index == NONE || map_all(cache))
		return RUN_UNKNOWN;
	for (; index != NONE; index = entries[index].previous) {
		const struct cached_summary *entry = &entries[index];

		if (entry->min_time <= last && entry->max_time >= first &&
		    summary_may_match(cache->map + entry->offset, entry->length, expression, first,
				      last))
			return RUN_MAYBE;
	}
	return RUN_NO_MATCH;
}

static bool is_too_full(const struct array *summary)
{
	size_t size = summary->size - sizeof(struct summary_header);
	const uint8_t *signature = (const uint8_t *)summary->data + sizeof(struct summary_header);
	uint64_t set = 0;

	for (size_t i = 0; i + sizeof(uint64_t) <= size; i += sizeof(uint64_t))
		set += __builtin_popcountll(load_le64(signature + i));
	return (double)set > USEFUL_FULLNESS * 8 * (double)size;
}

/* What is left still knows the times, protocols and ranges. */
static void drop_signature(struct array *summary)
{
	struct summary_header *header = summary->data;

	header->width = 0;
	header->probes = (struct probes){ 0 };
	summary->size = sizeof(*header);
}

int summary_cache_merge(struct summary_cache *cache, struct array *digests, struct array *summary)
{
	const struct cached_summary *entries = cache->entries.data;
	int result = map_all(cache);

	for (size_t i = 0; i < ARRAY_COUNT(&cache->entries, struct cached_summary) && !result;
	     i++) {
		const struct cached_summary *entry = &entries[i];

		result = summary_merge(summary, MIN(cache->widest, MOST_MERGED_WIDTH),
				       cache->map + entry->offset, entry->length);
		if (!result && is_too_full(summary))
			drop_signature(summary);
		if (!result && !entry->is_continued &&
		    !array_append(digests, &entry->digest, sizeof(entry->digest)))
			result = -ENOMEM;
	}
	return result;
}
