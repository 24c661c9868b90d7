#include "capture/streamfs/map.h"

#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/root.h"

static int by_block(const void *one, const void *other)
{
	uint32_t first = ((const struct placed_entry *)one)->block;
	uint32_t second = ((const struct placed_entry *)other)->block;

	return (first > second) - (first < second);
}

void map_sort(struct placed_entry *entries, size_t count)
{
	qsort(entries, count, sizeof(*entries), by_block);
}

const struct placed_entry *map_search(const struct placed_entry *sorted, size_t count,
				      uint32_t block)
{
	struct placed_entry key = { .block = block };

	return bsearch(&key, sorted, count, sizeof(key), by_block);
}

uint32_t map_used_blocks(const struct layout_label *label, const struct layout_root *root)
{
	return root->frontier < geometry_blocks(label) ? root->frontier : geometry_blocks(label);
}

void map_add_record(struct layout_entry *entry, const struct streamfs_record *record)
{
	entry->used =
		layout_unpack_handle(record->handle).offset + layout_record_size(record->length);
	entry->records++;
	widen_times(&entry->min_time, &entry->max_time, record->min_time, record->max_time);
}

bool map_find_record(const struct layout_label *label, uint32_t block,
		     const struct layout_entry *entry, const uint8_t *bytes, uint32_t *offset,
		     struct streamfs_record *record)
{
	for (; *offset < entry->used; *offset += LAYOUT_RECORD_ALIGNMENT)
		if (!layout_decode_record_header(label, block, entry, *offset, bytes + *offset,
						 entry->used - *offset, record))
			return true;
	return false;
}

static void count_records(const struct layout_label *label, uint32_t block, const uint8_t *bytes,
			  struct layout_entry *entry)
{
	struct layout_entry whole = *entry;
	struct streamfs_record record;
	uint32_t offset = entry->used;

	whole.used = label->block_size;
	while (map_find_record(label, block, &whole, bytes, &offset, &record)) {
		map_add_record(entry, &record);
		offset = entry->used;
	}
}

static int rebuild_entry(struct streamfs_volume *volume, const struct layout_root *root,
			 uint32_t block, uint8_t *bytes, struct layout_entry *entry,
			 struct error *error)
{
	const struct layout_label *label = &volume->label;
	struct device_request request =
		volume_block_request(volume, DEVICE_READ, block, 0, bytes, label->block_size);
	int result = volume_run(volume, &request, 1, error);

	if (result && result != -EIO)
		return result;
	if (result || layout_decode_block_header(label, block, bytes, label->block_size, entry)) {
		const struct layout_summary *summary =
			&root->summaries[geometry_summary(label, block)];

		*entry = (struct layout_entry){
			.min_time = summary->min_time,
			.max_time = summary->max_time,
			.used = LAYOUT_BLOCK_HEADER,
			.lane = LAYOUT_LANE_UNKNOWN,
		};
		return 0;
	}

	const struct layout_stream *stream = root_stream_in_slot(root, entry->slot);

	count_records(label, block, bytes, entry);
	/* The span is not in the block. Too long a span only keeps the block for longer. */
	if (stream && entry->lane && entry->sequence < stream->next_sequence) {
		uint64_t span = stream->next_sequence - entry->sequence - 1;

		entry->span = span < UINT32_MAX ? span : UINT32_MAX;
	}
	return 0;
}

static int rebuild_sector(struct streamfs_volume *volume, const struct layout_root *root,
			  uint64_t number, struct layout_entry *entries, struct error *error)
{
	uint8_t *bytes = device_buffer(volume->label.block_size);
	int result = 0;

	if (!bytes)
		return out_of_memory(error);
	memset(entries, 0, LAYOUT_SECTOR_ENTRIES * sizeof(*entries));
	for (unsigned int i = 0; i < LAYOUT_SECTOR_ENTRIES && !result; i++) {
		uint64_t block = number * LAYOUT_SECTOR_ENTRIES + i;

		if (block < map_used_blocks(&volume->label, root))
			result = rebuild_entry(volume, root, block, bytes, &entries[i], error);
	}
	free(bytes);
	return result;
}

/* Returns the damaged sectors. */
static uint8_t decode_page(const struct layout_label *label, const uint8_t *bytes,
			   struct map_page *page)
{
	uint8_t damaged = 0;

	for (unsigned int i = 0; i < LAYOUT_PAGE_SECTORS; i++)
		if (layout_decode_map_sector(label,
					     (uint64_t)page->number * LAYOUT_PAGE_SECTORS + i,
					     bytes + i * LAYOUT_SECTOR, LAYOUT_SECTOR,
					     &page->entries[i * LAYOUT_SECTOR_ENTRIES]))
			damaged |= 1U << i;
	return damaged;
}

/* An unreadable range counts as damaged. */
static int read_pages(struct streamfs_volume *volume, uint32_t first, uint32_t count,
		      uint8_t *bytes, struct error *error)
{
	int result = volume_transfer(volume, DEVICE_READ, map_page_offset(first), bytes,
				     count * LAYOUT_PAGE, error);

	if (result == -EIO)
		memset(bytes, 0, (size_t)count * LAYOUT_PAGE);
	return result == -EIO ? 0 : result;
}

static int recover_page(struct streamfs_volume *volume, const struct layout_root *root,
			uint8_t *bytes, struct map_page *page, struct error *error)
{
	/* The first read may have crossed a running writer's update. */
	int result = read_pages(volume, page->number, 1, bytes, error);

	page->rebuilt = decode_page(&volume->label, bytes, page);
	for (unsigned int i = 0; i < LAYOUT_PAGE_SECTORS && !result; i++)
		if (page->rebuilt & 1U << i)
			result = rebuild_sector(volume, root,
						(uint64_t)page->number * LAYOUT_PAGE_SECTORS + i,
						&page->entries[i * LAYOUT_SECTOR_ENTRIES], error);
	return result;
}

int map_read(struct streamfs_volume *volume, const struct layout_root *root, uint32_t first,
	     uint32_t count, struct map_page *pages, struct error *error)
{
	uint8_t *bytes = device_buffer((size_t)count * LAYOUT_PAGE);

	if (!bytes)
		return out_of_memory(error);

	int result = read_pages(volume, first, count, bytes, error);

	for (uint32_t i = 0; i < count && !result; i++) {
		pages[i].number = first + i;
		pages[i].rebuilt = 0;
		if (decode_page(&volume->label, bytes + i * LAYOUT_PAGE, &pages[i]))
			result = recover_page(volume, root, bytes + i * LAYOUT_PAGE, &pages[i],
					      error);
	}
	free(bytes);
	return result;
}

void map_encode(const struct layout_label *label, const struct map_page *page, uint8_t *bytes)
{
	for (unsigned int i = 0; i < LAYOUT_PAGE_SECTORS; i++)
		layout_encode_map_sector(label, (uint64_t)page->number * LAYOUT_PAGE_SECTORS + i,
					 &page->entries[i * LAYOUT_SECTOR_ENTRIES],
					 bytes + i * LAYOUT_SECTOR);
}
