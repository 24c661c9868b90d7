#include "capture/cluster/shelf.h"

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

struct entry {
	uint64_t digest;
	size_t previous; /* the entry before it in its run, or NONE */
	uint64_t offset;
	uint32_t length;
	bool is_continued;
	int64_t min_time;
	int64_t max_time;
};

struct shelf {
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

struct shelf *shelf_create(enum index_level level, const char *directory)
{
	struct shelf *shelf = malloc(sizeof(*shelf));

	if (shelf)
		*shelf = (struct shelf){ .level = level, .directory = directory, .fd = -1 };
	return shelf;
}

static void unmap(struct shelf *shelf)
{
	if (shelf->mapped)
		munmap(shelf->map, shelf->mapped);
	shelf->mapped = 0;
}

void shelf_destroy(struct shelf *shelf)
{
	if (!shelf)
		return;
	unmap(shelf);
	if (shelf->fd >= 0)
		close(shelf->fd);
	array_free(&shelf->entries);
	free(shelf);
}

uint64_t shelf_size(const struct shelf *shelf)
{
	return shelf->size;
}

/* From the end, where the newest are. */
static size_t find(const struct shelf *shelf, uint64_t digest)
{
	const struct entry *entries = shelf->entries.data;

	for (size_t i = ARRAY_COUNT(&shelf->entries, struct entry); i--;)
		if (entries[i].digest == digest)
			return i;
	return NONE;
}

bool shelf_has(const struct shelf *shelf, uint64_t digest)
{
	return find(shelf, digest) != NONE;
}

static int open_file(struct shelf *shelf)
{
	char *path;
	int result;

	if (asprintf(&path, "%s/hyperion-index-XXXXXX", shelf->directory) < 0)
		return -ENOMEM;
	shelf->fd = mkostemp(path, O_CLOEXEC);
	result = shelf->fd < 0 || unlink(path) ? -errno : 0;
	free(path);
	return result;
}

static int write_summary(struct shelf *shelf, const struct message *message)
{
	int result = shelf->fd < 0 ? open_file(shelf) : 0;
	ssize_t written;

	if (result)
		return result;
	written = pwrite(shelf->fd, message->tail, message->tail_length, (off_t)shelf->size);
	if (written != (ssize_t)message->tail_length)
		return written < 0 ? -errno : -ENOSPC;
	shelf->size += written;
	return 0;
}

static bool continues_chain(const struct shelf *shelf, const struct message *message,
			    struct entry *entry)
{
	const struct chain_link *link = &message->link;
	uint64_t hash = message_hash(message->tail, message->tail_length);

	entry->digest = link->digest;
	entry->previous = link->previous ? find(shelf, link->previous) : NONE;
	return link->digest == message_chain(link->previous, hash) &&
	       (!link->previous || entry->previous != NONE) && !shelf_has(shelf, link->digest);
}

int shelf_add(struct shelf *shelf, const void *bytes, size_t length)
{
	bool is_group = shelf->level == INDEX_GROUPS;
	struct entry entry = { .previous = NONE, .offset = shelf->size };
	struct summary_header header;
	struct message message;
	size_t count;
	int result;

	if (message_decode(bytes, length, is_group ? MESSAGE_GROUP : MESSAGE_SUMMARY, &message) ||
	    summary_decode(message.tail, message.tail_length, &header) ||
	    (!is_group && !continues_chain(shelf, &message, &entry)))
		return 0;
	count = is_group ? message.count : 1;
	if (!array_reserve(&shelf->entries, count * sizeof(entry)))
		return -ENOMEM;
	result = write_summary(shelf, &message);
	if (result)
		return result;
	entry.length = message.tail_length;
	entry.min_time = header.totals.min_time;
	entry.max_time = header.totals.max_time;
	for (size_t i = 0; i < count; i++) {
		if (is_group)
			message_item(&message, i, &entry.digest);
		array_append(&shelf->entries, &entry, sizeof(entry));
	}
	if (entry.previous != NONE)
		((struct entry *)shelf->entries.data)[entry.previous].is_continued = true;
	shelf->widest = MAX(shelf->widest, header.width);
	return 1;
}

static int map_all(struct shelf *shelf)
{
	if (shelf->mapped == shelf->size)
		return 0;
	unmap(shelf);
	shelf->map = mmap(NULL, shelf->size, PROT_READ, MAP_SHARED, shelf->fd, 0);
	if (shelf->map == MAP_FAILED)
		return -errno;
	shelf->mapped = shelf->size;
	madvise(shelf->map, shelf->mapped, MADV_RANDOM);
	return 0;
}

enum ruling shelf_judge(struct shelf *shelf, uint64_t digest, const struct expression *expression,
			int64_t first, int64_t last)
{
	const struct entry *entries = shelf->entries.data;
	size_t index = find(shelf, digest);

	if (index == NONE || map_all(shelf))
		return RULING_UNKNOWN;
	for (; index != NONE; index = entries[index].previous) {
		const struct entry *entry = &entries[index];

		if (entry->min_time <= last && entry->max_time >= first &&
		    summary_may_match(shelf->map + entry->offset, entry->length, expression, first,
				      last))
			return RULING_MAYBE;
	}
	return RULING_NO_MATCH;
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

int shelf_merge(struct shelf *shelf, struct array *digests, struct array *summary)
{
	const struct entry *entries = shelf->entries.data;
	int result = map_all(shelf);

	for (size_t i = 0; i < ARRAY_COUNT(&shelf->entries, struct entry) && !result; i++) {
		const struct entry *entry = &entries[i];

		result = summary_merge(summary, MIN(shelf->widest, MOST_MERGED_WIDTH),
				       shelf->map + entry->offset, entry->length);
		if (!result && is_too_full(summary))
			drop_signature(summary);
		if (!result && !entry->is_continued &&
		    !array_append(digests, &entry->digest, sizeof(entry->digest)))
			result = -ENOMEM;
	}
	return result;
}
