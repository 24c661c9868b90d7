#include "backing/disk/extents.h"

#include <string.h>
#include <sys/param.h>

static uint64_t gap_after(const struct extents *extents, unsigned int index)
{
	return extents->ranges[index + 1].start - extents->ranges[index].end;
}

/* Puts `count` ranges in place of those from `first` up to `last`. */
static void splice(struct extents *extents, unsigned int first, unsigned int last,
		   const struct extent *ranges, unsigned int count)
{
	memmove(extents->ranges + first + count, extents->ranges + last,
		(extents->count - last) * sizeof(*ranges));
	memcpy(extents->ranges + first, ranges, count * sizeof(*ranges));
	extents->count = extents->count - (last - first) + count;
}

static void make_fit(struct extents *extents)
{
	unsigned int best = 0;

	if (extents->count <= EXTENTS_MAX)
		return;
	for (unsigned int i = 1; i + 1 < extents->count; i++)
		if (gap_after(extents, i) < gap_after(extents, best))
			best = i;

	struct extent joined = { extents->ranges[best].start, extents->ranges[best + 1].end };

	splice(extents, best, best + 2, &joined, 1);
}

/* The ranges from `first` up to the result are those that overlap or touch `range`. */
static unsigned int find(const struct extents *extents, struct extent range, unsigned int *first)
{
	unsigned int last = 0;

	while (last < extents->count && extents->ranges[last].end < range.start)
		last++;
	*first = last;
	while (last < extents->count && extents->ranges[last].start <= range.end)
		last++;
	return last;
}

void extents_add(struct extents *extents, uint64_t offset, uint64_t length)
{
	struct extent range = { offset, offset + length };
	unsigned int first;
	unsigned int last = find(extents, range, &first);

	if (first < last) {
		range.start = MIN(range.start, extents->ranges[first].start);
		range.end = MAX(range.end, extents->ranges[last - 1].end);
	}
	splice(extents, first, last, &range, 1);
	make_fit(extents);
}

void extents_remove(struct extents *extents, uint64_t offset, uint64_t length)
{
	struct extent range = { offset, offset + length };
	struct extent rest[2];
	unsigned int count = 0;
	unsigned int first;
	unsigned int last = find(extents, range, &first);

	if (first == last)
		return;
	if (extents->ranges[first].start < range.start)
		rest[count++] = (struct extent){ extents->ranges[first].start, range.start };
	if (extents->ranges[last - 1].end > range.end)
		rest[count++] = (struct extent){ range.end, extents->ranges[last - 1].end };
	splice(extents, first, last, rest, count);
	make_fit(extents);
}

void extents_move(struct extents *to, struct extents *from)
{
	for (unsigned int i = 0; i < from->count; i++)
		extents_add(to, from->ranges[i].start, from->ranges[i].end - from->ranges[i].start);
	from->count = 0;
}

uint64_t extents_bytes(const struct extents *extents)
{
	uint64_t bytes = 0;

	for (unsigned int i = 0; i < extents->count; i++)
		bytes += extents->ranges[i].end - extents->ranges[i].start;
	return bytes;
}
