#include "capture/streamfs/frontier.h"

#include <stdlib.h>
#include <string.h>

#define CACHED_PAGES 64U
#define PAGES_PER_WRITE 16U

struct cached_page {
	struct cached_page *next;
	bool dirty;
	struct map_page page;
};

static void evict_oldest_clean_page(struct frontier *frontier)
{
	struct cached_page **oldest = NULL;

	for (struct cached_page **link = &frontier->pages; *link; link = &(*link)->next)
		if (!(*link)->dirty)
			oldest = link;
	if (oldest) {
		struct cached_page *page = *oldest;

		*oldest = page->next;
		free(page);
		frontier->page_count--;
	}
}

/* A page that the scan has not reached on its first lap has never been written. */
static int load_page(struct frontier *frontier, uint32_t number, struct cached_page **loaded,
		     struct error *error)
{
	struct cached_page *page = calloc(1, sizeof(*page));
	bool fresh = (uint64_t)number * LAYOUT_PAGE_ENTRIES >= frontier->cut->root.scanned;

	if (!page)
		return out_of_memory(error);
	page->page.number = number;

	int result = fresh ? 0
			   : map_read(frontier->volume, &frontier->cut->root, number, 1,
				      &page->page, error);

	if (result) {
		free(page);
		return result;
	}
	page->dirty = fresh || page->page.rebuilt;
	if (frontier->page_count >= CACHED_PAGES)
		evict_oldest_clean_page(frontier);
	frontier->page_count++;
	*loaded = page;
	return 0;
}

/* Moves the block's page to the front of the cache. */
static int find_entry(struct frontier *frontier, uint32_t block, struct layout_entry **entry,
		      struct error *error)
{
	uint32_t number = block / LAYOUT_PAGE_ENTRIES;
	struct cached_page **link = &frontier->pages;

	while (*link && (*link)->page.number != number)
		link = &(*link)->next;

	struct cached_page *page = *link;

	if (page) {
		*link = page->next;
	} else {
		int result = load_page(frontier, number, &page, error);

		if (result)
			return result;
	}
	page->next = frontier->pages;
	frontier->pages = page;
	*entry = &page->page.entries[block % LAYOUT_PAGE_ENTRIES];
	return 0;
}

static int store_entry(struct frontier *frontier, uint32_t block, const struct layout_entry *value,
		       struct error *error)
{
	struct layout_entry *entry;
	int result = find_entry(frontier, block, &entry, error);

	if (!result && memcmp(entry, value, sizeof(*entry)) != 0) {
		*entry = *value;
		frontier->pages->dirty = true;
	}
	return result;
}

static int restore_heads(struct frontier *frontier, struct layout_stream *stream,
			 struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < STREAMFS_LANES && !result; i++) {
		struct layout_lane *lane = &stream->lanes[i];

		/* Handles of lost records point past its end, so that room is never filled. */
		if (!frontier->cut->root.closed)
			lane->head_open = false;
		if (lane->head.used && lane->head.sequence >= lane->tail)
			result = store_entry(frontier, lane->head_block, &lane->head, error);
	}
	return result;
}

int frontier_recover(struct frontier *frontier, struct error *error)
{
	struct layout_root *root = &frontier->cut->root;
	uint32_t blocks = geometry_blocks(&frontier->volume->label);
	int result = 0;

	for (uint64_t position = root->frontier; position < root->scanned && !result; position++) {
		struct layout_entry *entry;

		result = find_entry(frontier, position % blocks, &entry, error);
		if (!result && root_predates(root, entry))
			result = store_entry(frontier, position % blocks,
					     &(struct layout_entry){ 0 }, error);
	}
	for (unsigned int slot = 0; slot < root->slots && !result; slot++)
		if (root->streams[slot].id)
			result = restore_heads(frontier, &root->streams[slot], error);
	root->scanned = root->frontier;
	frontier->survivors =
		root->summaries[geometry_summary(&frontier->volume->label, root->scanned % blocks)];
	return result;
}

int frontier_heal_map(struct frontier *frontier, struct error *error)
{
	uint32_t blocks = map_used_blocks(&frontier->volume->label, &frontier->cut->root);
	int result = 0;

	for (uint32_t block = 0; block < blocks && !result; block += LAYOUT_PAGE_ENTRIES) {
		struct layout_entry *entry;

		result = find_entry(frontier, block, &entry, error);
		if (!result)
			result = lease_keep(frontier->lease, LEASE_RENEWAL_MS, error);
	}
	return result;
}

static void summarise(struct layout_summary *summary, const struct layout_entry *entry)
{
	if (!entry->records)
		return;
	summary->lanes |= layout_lane_bit(entry->slot, entry->lane);
	widen_times(&summary->min_time, &summary->max_time, entry->min_time, entry->max_time);
}

static int record_cut_entries(struct frontier *frontier, struct error *error)
{
	const struct layout_label *label = &frontier->volume->label;
	struct cut *cut = frontier->cut;
	unsigned int scanning = geometry_summary(label, cut->root.scanned % geometry_blocks(label));

	for (size_t i = 0; i < cut->entry_count; i++) {
		const struct placed_entry *placed = &cut->entries[i];
		unsigned int summary = geometry_summary(label, placed->block);
		int result = store_entry(frontier, placed->block, &placed->entry, error);

		if (result)
			return result;
		summarise(&cut->root.summaries[summary], &placed->entry);
		if (summary == scanning)
			summarise(&frontier->survivors, &placed->entry);
	}
	return 0;
}

/*
 * Expires a held block, and all older data of its stream, unless the guarantee forbids it. A block
 * of another lane waits for its data to go first, unless the scan is forced.
 */
static bool expire(struct frontier *frontier, const struct layout_entry *entry, bool forced)
{
	struct layout_stream *stream = &frontier->cut->root.streams[entry->slot];
	uint64_t tail = entry->sequence + entry->span + 1;

	if (tail > stream->next_sequence)
		tail = stream->next_sequence;
	if ((entry->lane && !forced) ||
	    stream->next_sequence - tail < root_protected_blocks(&frontier->volume->label,
								 stream->guarantee,
								 stream->lane_count) ||
	    !handoff_seal_data_before(frontier->writer, entry->slot, tail))
		return false;
	if (tail > stream->lanes[0].tail)
		stream->lanes[0].tail = tail;
	return true;
}

static void note_overwriting(struct layout_root *root, const struct layout_entry *entry)
{
	struct layout_stream *stream = root_stream_in_slot(root, entry->slot);

	if (!entry->used || !stream || entry->lane >= STREAMFS_LANES ||
	    entry->sequence < stream->first_sequence || entry->sequence >= stream->next_sequence)
		return;
	if (entry->sequence >= stream->lanes[entry->lane].tail)
		stream->lanes[entry->lane].tail = entry->sequence + 1;
	if (!entry->lane && entry->max_time > stream->expired_time)
		stream->expired_time = entry->max_time;
}

static int scan_block(struct frontier *frontier, bool forced, struct error *error)
{
	const struct layout_label *label = &frontier->volume->label;
	struct cut *cut = frontier->cut;
	struct layout_root *root = &cut->root;
	uint32_t block = root->scanned % geometry_blocks(label);
	unsigned int summary = geometry_summary(label, block);
	struct layout_entry *entry;
	int result = find_entry(frontier, block, &entry, error);

	if (result)
		return result;
	if (map_search(cut->entries, cut->entry_count, block) ||
	    (root_holds(root, entry) && !expire(frontier, entry, forced))) {
		summarise(&frontier->survivors, entry);
		if (root->frontier == root->scanned)
			root->frontier++;
	} else {
		note_overwriting(root, entry);
		cut->freed[cut->freed_count++] = root->scanned;
	}
	root->scanned++;
	/* Summaries only widen, until the scan has seen again all that one covers. */
	if (block + 1 == geometry_blocks(label) || geometry_summary(label, block + 1) != summary) {
		root->summaries[summary] = frontier->survivors;
		frontier->survivors = summary_empty();
	}
	return 0;
}

static int scan_lap(struct frontier *frontier, bool forced, struct error *error)
{
	struct cut *cut = frontier->cut;
	uint64_t end = cut->root.frontier + geometry_blocks(&frontier->volume->label);
	int result = 0;

	while (!result && cut->freed_count < cut->wanted && cut->root.scanned < end)
		result = scan_block(frontier, forced, error);
	return result;
}

int frontier_advance(struct frontier *frontier, struct error *error)
{
	struct cut *cut = frontier->cut;

	map_sort(cut->entries, cut->entry_count);

	int result = record_cut_entries(frontier, error);

	if (!result)
		result = scan_lap(frontier, false, error);
	if (!result && cut->root.frontier == cut->root.scanned && !cut->seals_blocks)
		result = scan_lap(frontier, true, error);
	return result;
}

int frontier_write_map(struct frontier *frontier, struct error *error)
{
	uint8_t *bytes = device_buffer(PAGES_PER_WRITE * LAYOUT_PAGE);
	struct cached_page *page = frontier->pages;
	int result = bytes ? 0 : out_of_memory(error);

	while (page && !result) {
		struct device_request requests[PAGES_PER_WRITE];
		size_t count = 0;

		for (; page && count < PAGES_PER_WRITE; page = page->next) {
			uint8_t *encoded = bytes + count * LAYOUT_PAGE;

			if (!page->dirty)
				continue;
			map_encode(&frontier->volume->label, &page->page, encoded);
			requests[count++] = volume_metadata_request(
				frontier->volume, DEVICE_WRITE, map_page_offset(page->page.number),
				encoded, LAYOUT_PAGE);
		}
		result = lease_keep(frontier->lease, LEASE_RENEWAL_MS, error);
		if (!result)
			result = volume_run(frontier->volume, requests, count, error);
	}
	free(bytes);
	return result;
}

void frontier_map_is_durable(struct frontier *frontier)
{
	for (struct cached_page *page = frontier->pages; page; page = page->next)
		page->dirty = false;
	while (frontier->page_count > CACHED_PAGES)
		evict_oldest_clean_page(frontier);
}

void frontier_destroy(struct frontier *frontier)
{
	while (frontier->pages) {
		struct cached_page *page = frontier->pages;

		frontier->pages = page->next;
		free(page);
	}
}
