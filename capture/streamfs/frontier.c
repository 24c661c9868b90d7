/*
 * The write frontier's scout. Each commit scans ahead in the block map, gives up the surplus blocks
 * that it finds and skips the others. Only the map's pages near the frontier are kept in memory.
 */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/writer.h"

#define CACHED_PAGES 64U
#define PAGES_PER_WRITE 16U

static void evict_oldest_clean_page(struct streamfs_writer *writer)
{
	struct cached_page **oldest = NULL;

	for (struct cached_page **link = &writer->pages; *link; link = &(*link)->next)
		if (!(*link)->dirty)
			oldest = link;
	if (oldest) {
		struct cached_page *page = *oldest;

		*oldest = page->next;
		free(page);
		writer->page_count--;
	}
}

/* A page that the scan has not reached on its first lap has never been written. */
static int load_page(struct streamfs_writer *writer, uint32_t number, struct cached_page **loaded,
		     struct error *error)
{
	struct cached_page *page = calloc(1, sizeof(*page));
	bool fresh = (uint64_t)number * LAYOUT_PAGE_ENTRIES >= writer->cut.root.scanned;

	if (!page)
		return out_of_memory(error);
	page->page.number = number;

	int result =
		fresh ? 0
		      : map_read(&writer->volume, &writer->cut.root, number, 1, &page->page, error);

	if (result) {
		free(page);
		return result;
	}
	page->dirty = fresh || page->page.rebuilt;
	if (writer->page_count >= CACHED_PAGES)
		evict_oldest_clean_page(writer);
	writer->page_count++;
	*loaded = page;
	return 0;
}

/* Moves the block's page to the front of the cache. */
static int find_entry(struct streamfs_writer *writer, uint32_t block, struct layout_entry **entry,
		      struct error *error)
{
	uint32_t number = block / LAYOUT_PAGE_ENTRIES;
	struct cached_page **link = &writer->pages;

	while (*link && (*link)->page.number != number)
		link = &(*link)->next;

	struct cached_page *page = *link;

	if (page) {
		*link = page->next;
	} else {
		int result = load_page(writer, number, &page, error);

		if (result)
			return result;
	}
	page->next = writer->pages;
	writer->pages = page;
	*entry = &page->page.entries[block % LAYOUT_PAGE_ENTRIES];
	return 0;
}

static int store_entry(struct streamfs_writer *writer, uint32_t block,
		       const struct layout_entry *value, struct error *error)
{
	struct layout_entry *entry;
	int result = find_entry(writer, block, &entry, error);

	if (!result && memcmp(entry, value, sizeof(*entry)) != 0) {
		*entry = *value;
		writer->pages->dirty = true;
	}
	return result;
}

static int restore_heads(struct streamfs_writer *writer, struct layout_stream *stream,
			 struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < STREAMFS_LANES && !result; i++) {
		struct layout_lane *lane = &stream->lanes[i];

		/* Handles of lost records point past its end, so that room is never filled. */
		if (!writer->cut.root.closed)
			lane->head_open = false;
		if (lane->head.used && lane->head.sequence >= lane->tail)
			result = store_entry(writer, lane->head_block, &lane->head, error);
	}
	return result;
}

/* Takes out of the map whatever a commit had put there before it was cut short. */
int frontier_recover(struct streamfs_writer *writer, struct error *error)
{
	struct layout_root *root = &writer->cut.root;
	uint32_t blocks = geometry_blocks(&writer->volume.label);
	int result = 0;

	for (uint64_t position = root->frontier; position < root->scanned && !result; position++) {
		struct layout_entry *entry;

		result = find_entry(writer, position % blocks, &entry, error);
		if (!result && root_predates(root, entry))
			result = store_entry(writer, position % blocks, &(struct layout_entry){ 0 },
					     error);
	}
	for (unsigned int slot = 0; slot < root->slots && !result; slot++)
		if (root->streams[slot].id)
			result = restore_heads(writer, &root->streams[slot], error);
	root->scanned = root->frontier;
	writer->survivors =
		root->summaries[geometry_summary(&writer->volume.label, root->scanned % blocks)];
	return result;
}

int frontier_heal_map(struct streamfs_writer *writer, struct error *error)
{
	uint32_t blocks = map_used_blocks(&writer->volume.label, &writer->cut.root);
	int result = 0;

	for (uint32_t block = 0; block < blocks && !result; block += LAYOUT_PAGE_ENTRIES) {
		struct layout_entry *entry;

		result = find_entry(writer, block, &entry, error);
		if (!result)
			result = committer_keep_lease(writer, error);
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

static int record_cut_entries(struct streamfs_writer *writer, struct error *error)
{
	const struct layout_label *label = &writer->volume.label;
	struct cut *cut = &writer->cut;
	unsigned int scanning = geometry_summary(label, cut->root.scanned % geometry_blocks(label));

	for (size_t i = 0; i < cut->entry_count; i++) {
		const struct placed_entry *placed = &cut->entries[i];
		unsigned int summary = geometry_summary(label, placed->block);
		int result = store_entry(writer, placed->block, &placed->entry, error);

		if (result)
			return result;
		summarise(&cut->root.summaries[summary], &placed->entry);
		if (summary == scanning)
			summarise(&writer->survivors, &placed->entry);
	}
	return 0;
}

/* A data block that the tail passes must take no more records. */
static bool seal_data_before(struct streamfs_writer *writer, unsigned int slot, uint64_t tail)
{
	pthread_mutex_lock(&writer->lock);

	struct open_block *head = writer->heads[slot][0];
	bool passed = head && head->entry.sequence < tail;
	bool possible = !passed || !head->reserved;

	if (passed && possible)
		writer_seal(writer, head);
	pthread_mutex_unlock(&writer->lock);
	return possible;
}

/*
 * Expires a held block, and all older data of its stream, unless the guarantee forbids it. A block
 * of another lane waits for its data to go first, unless the scan is desperate.
 */
static bool expire(struct streamfs_writer *writer, const struct layout_entry *entry, bool desperate)
{
	struct layout_stream *stream = &writer->cut.root.streams[entry->slot];
	uint64_t tail = entry->sequence + entry->span + 1;

	if (tail > stream->next_sequence)
		tail = stream->next_sequence;
	if ((entry->lane && !desperate) ||
	    stream->next_sequence - tail < root_protected_blocks(&writer->volume.label,
								 stream->guarantee,
								 stream->lane_count) ||
	    !seal_data_before(writer, entry->slot, tail))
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

static int scan_block(struct streamfs_writer *writer, bool desperate, struct error *error)
{
	const struct layout_label *label = &writer->volume.label;
	struct cut *cut = &writer->cut;
	struct layout_root *root = &cut->root;
	uint32_t block = root->scanned % geometry_blocks(label);
	unsigned int summary = geometry_summary(label, block);
	struct layout_entry *entry;
	int result = find_entry(writer, block, &entry, error);

	if (result)
		return result;
	if (map_search(cut->entries, cut->entry_count, block) ||
	    (root_holds(root, entry) && !expire(writer, entry, desperate))) {
		summarise(&writer->survivors, entry);
		if (root->frontier == root->scanned)
			root->frontier++;
	} else {
		note_overwriting(root, entry);
		cut->freed[cut->freed_count++] = root->scanned;
	}
	root->scanned++;
	/* Summaries only widen, until the scan has seen again all that one covers. */
	if (block + 1 == geometry_blocks(label) || geometry_summary(label, block + 1) != summary) {
		root->summaries[summary] = writer->survivors;
		writer->survivors = summary_empty();
	}
	return 0;
}

static int scan_lap(struct streamfs_writer *writer, bool desperate, struct error *error)
{
	struct cut *cut = &writer->cut;
	uint64_t end = cut->root.frontier + geometry_blocks(&writer->volume.label);
	int result = 0;

	while (!result && cut->freed_count < cut->wanted && cut->root.scanned < end)
		result = scan_block(writer, desperate, error);
	return result;
}

int frontier_advance(struct streamfs_writer *writer, struct error *error)
{
	struct cut *cut = &writer->cut;

	map_sort(cut->entries, cut->entry_count);

	int result = record_cut_entries(writer, error);

	if (!result)
		result = scan_lap(writer, false, error);
	if (!result && cut->root.frontier == cut->root.scanned && !cut->seals_blocks)
		result = scan_lap(writer, true, error);
	return result;
}

int frontier_write_map(struct streamfs_writer *writer, struct error *error)
{
	uint8_t *bytes = device_buffer(PAGES_PER_WRITE * LAYOUT_PAGE);
	struct cached_page *page = writer->pages;
	int result = bytes ? 0 : out_of_memory(error);

	while (page && !result) {
		struct device_request requests[PAGES_PER_WRITE];
		size_t count = 0;

		for (; page && count < PAGES_PER_WRITE; page = page->next) {
			uint8_t *encoded = bytes + count * LAYOUT_PAGE;

			if (!page->dirty)
				continue;
			map_encode(&writer->volume.label, &page->page, encoded);
			requests[count++] = volume_metadata_request(
				&writer->volume, DEVICE_WRITE, map_page_offset(page->page.number),
				encoded, LAYOUT_PAGE);
		}
		result = committer_keep_lease(writer, error);
		if (!result)
			result = volume_run(&writer->volume, requests, count, error);
	}
	free(bytes);
	return result;
}

void frontier_map_is_durable(struct streamfs_writer *writer)
{
	for (struct cached_page *page = writer->pages; page; page = page->next)
		page->dirty = false;
	while (writer->page_count > CACHED_PAGES)
		evict_oldest_clean_page(writer);
}

void frontier_destroy(struct streamfs_writer *writer)
{
	while (writer->pages) {
		struct cached_page *page = writer->pages;

		writer->pages = page->next;
		free(page);
	}
}
