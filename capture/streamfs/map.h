/*
 * The block map: an entry for each block, in sectors that are replaced atomically. It repeats what
 * the blocks say of themselves, so a damaged sector is rebuilt from them whenever it is read.
 */
#pragma once

#include "capture/streamfs/volume.h"

struct map_page {
	uint32_t number;
	uint8_t rebuilt; /* a bit for each sector that was damaged */
	struct layout_entry entries[LAYOUT_PAGE_ENTRIES];
};

struct placed_entry {
	uint32_t block;
	struct layout_entry entry;
};

/* By block. */
void map_sort(struct placed_entry *entries, size_t count);
const struct placed_entry *map_search(const struct placed_entry *sorted, size_t count,
				      uint32_t block);

/* The blocks, from the first, that the root's frontier has ever passed. */
uint32_t map_used_blocks(const struct layout_label *label, const struct layout_root *root);

/* Loads `count` pages in a row, the first of which has the number `first`. */
int map_read(struct streamfs_volume *volume, const struct layout_root *root, uint32_t first,
	     uint32_t count, struct map_page *pages, struct error *error);
void map_encode(const struct layout_label *label, const struct map_page *page, uint8_t *bytes);

static inline uint64_t map_page_offset(uint32_t number)
{
	return LAYOUT_MAP_OFFSET + (uint64_t)number * LAYOUT_PAGE;
}

/* Counts a record into its block's entry. */
void map_add_record(struct layout_entry *entry, const struct streamfs_record *record);

/*
 * Finds the first good record header at or after `*offset` in the whole of a block, and leaves
 * `*offset` there; or returns false.
 */
bool map_find_record(const struct layout_label *label, uint32_t block,
		     const struct layout_entry *entry, const uint8_t *bytes, uint32_t *offset,
		     struct streamfs_record *record);
