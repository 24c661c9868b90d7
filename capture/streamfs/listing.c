/* Finds a stream's blocks in the map, reading only the pages that the root's summaries allow. */
#include <stdlib.h>

#include "capture/streamfs/reader.h"

#define PAGES_PER_READ 32U

static struct map_page *cached_page(const struct streamfs_reader *reader, uint32_t number)
{
	struct map_page *page = reader->pages[number % READER_CACHED_PAGES];

	return page && page->number == number ? page : NULL;
}

static int cache_page(struct streamfs_reader *reader, const struct map_page *page)
{
	struct map_page **place = &reader->pages[page->number % READER_CACHED_PAGES];

	if (!*place)
		*place = malloc(sizeof(**place));
	if (!*place)
		return -ENOMEM;
	**place = *page;
	return 0;
}

/* Brings a page into the cache, along with some of those between it and `end`. */
static int load_pages(struct streamfs_reader *reader, uint32_t number, uint32_t end,
		      struct error *error)
{
	uint32_t count = end - number < PAGES_PER_READ ? end - number : PAGES_PER_READ;

	if (cached_page(reader, number))
		return 0;

	struct map_page *pages = malloc(count * sizeof(*pages));
	int result = pages ? reader_connect(reader, error) : out_of_memory(error);

	if (!result)
		result = map_read(&reader->volume, &reader->root, number, count, pages, error);
	for (uint32_t i = 0; i < count && !result; i++)
		if (cache_page(reader, &pages[i]))
			result = out_of_memory(error);
	free(pages);
	return result;
}

int listing_find(struct streamfs_reader *reader, uint32_t block, struct layout_entry *entry,
		 struct error *error)
{
	const struct placed_entry *recent = map_search(reader->recent, reader->recent_count, block);
	uint32_t number = block / LAYOUT_PAGE_ENTRIES;

	*entry = recent ? recent->entry : (struct layout_entry){ 0 };
	if (recent || block >= map_used_blocks(&reader->volume.label, &reader->root))
		return 0;

	int result = load_pages(reader, number, number + 1, error);

	if (!result)
		*entry = cached_page(reader, number)->entries[block % LAYOUT_PAGE_ENTRIES];
	return result;
}

static bool overlaps(const struct block_listing *listing, int64_t min_time, int64_t max_time)
{
	return min_time <= listing->to && max_time >= listing->from;
}

static int offer(const struct streamfs_reader *reader, struct block_listing *listing,
		 const struct placed_entry *placed)
{
	const struct layout_entry *entry = &placed->entry;

	if (entry->slot != listing->stream->id % STREAMFS_MAX_STREAMS ||
	    !root_holds(&reader->root, entry) || !(listing->lanes & 1U << entry->lane) ||
	    !overlaps(listing, entry->min_time, entry->max_time))
		return 0;
	return listing->visit(listing->context, placed);
}

static int list_page(const struct streamfs_reader *reader, struct block_listing *listing,
		     const struct map_page *page)
{
	uint32_t used_blocks = map_used_blocks(&reader->volume.label, &reader->root);
	uint32_t block = page->number * LAYOUT_PAGE_ENTRIES;
	int result = 0;

	for (unsigned int i = 0; i < LAYOUT_PAGE_ENTRIES && block < used_blocks && !result;
	     i++, block++) {
		const struct layout_entry *entry = &page->entries[i];

		if (map_search(reader->recent, reader->recent_count, block))
			continue;
		if (entry->lane == LAYOUT_LANE_UNKNOWN)
			widen_times(&listing->unknown.min_time, &listing->unknown.max_time,
				    entry->min_time, entry->max_time);
		else if (!entry->used || root_predates(&reader->root, entry))
			listing->outdated = true;
		else
			result = offer(reader, listing, &(struct placed_entry){ block, *entry });
	}
	return result;
}

static bool may_match(const struct streamfs_reader *reader, const struct block_listing *listing,
		      uint32_t page)
{
	unsigned int index = geometry_summary(&reader->volume.label, page * LAYOUT_PAGE_ENTRIES);
	const struct layout_summary *summary = &reader->root.summaries[index];
	uint64_t lanes = 0;

	for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++)
		if (listing->lanes & 1U << lane)
			lanes |= layout_lane_bit(listing->stream->id % STREAMFS_MAX_STREAMS, lane);
	return (summary->lanes & lanes) &&
	       overlaps(listing, summary->min_time, summary->max_time) &&
	       (!listing->wanted || listing->wanted(listing->context, index));
}

int listing_run(struct streamfs_reader *reader, struct block_listing *listing, struct error *error)
{
	uint32_t pages =
		(map_used_blocks(&reader->volume.label, &reader->root) + LAYOUT_PAGE_ENTRIES - 1) /
		LAYOUT_PAGE_ENTRIES;
	uint32_t run_end = 0;
	int result = 0;

	listing->outdated = false;
	listing->unknown = summary_empty();
	for (uint32_t page = 0; page < pages && !result; page++) {
		if (page >= run_end && !may_match(reader, listing, page))
			continue;
		if (page >= run_end)
			for (run_end = page + 1; run_end < pages &&
						 run_end < page + PAGES_PER_READ &&
						 may_match(reader, listing, run_end);)
				run_end++;
		result = load_pages(reader, page, run_end, error);
		if (!result)
			result = list_page(reader, listing, cached_page(reader, page));
	}
	for (size_t i = 0; i < reader->recent_count && !result; i++)
		result = offer(reader, listing, &reader->recent[i]);
	return result == -ENOMEM ? out_of_memory(error) : result;
}

static int add_to_usage(void *context, const struct placed_entry *placed)
{
	struct streamfs_usage *usage = (struct streamfs_usage *)context + placed->entry.lane;

	usage->blocks++;
	usage->bytes += placed->entry.used;
	usage->records += placed->entry.records;
	widen_times(&usage->min_time, &usage->max_time, placed->entry.min_time,
		    placed->entry.max_time);
	return 0;
}

int streamfs_usage(struct streamfs_reader *reader, uint32_t stream,
		   struct streamfs_usage usage[STREAMFS_LANES], struct error *error)
{
	struct block_listing listing = {
		.stream = root_stream(&reader->root, stream),
		.lanes = LISTING_ALL_LANES,
		.from = INT64_MIN,
		.to = INT64_MAX,
		.visit = add_to_usage,
		.context = usage,
	};

	for (unsigned int lane = 0; lane < STREAMFS_LANES; lane++)
		usage[lane] =
			(struct streamfs_usage){ .min_time = INT64_MAX, .max_time = INT64_MIN };
	if (!listing.stream)
		return error_set(error, -ENOENT, "the volume has no such stream");
	return listing_run(reader, &listing, error);
}
