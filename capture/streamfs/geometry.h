/*
 * Where blocks lie. Blocks are numbered in the order in which the write frontier visits them:
 * striped over the devices, and on each device spread over three zones to even out its speed.
 */
#pragma once

#include "capture/streamfs/layout.h"

struct geometry_place {
	unsigned int device;
	uint64_t offset;
};

/* Completes a label that has its block size and device count. -ENOSPC or -EFBIG if it cannot. */
int geometry_plan(struct layout_label *label, uint64_t device_size);
bool geometry_is_sane(const struct layout_label *label);
struct geometry_place geometry_place(const struct layout_label *label, uint32_t block);

static inline uint32_t geometry_blocks(const struct layout_label *label)
{
	return label->device_blocks * label->device_count;
}

static inline uint64_t geometry_device_size(const struct layout_label *label)
{
	return label->data_offset + (uint64_t)label->device_blocks * label->block_size;
}

static inline uint32_t geometry_map_pages(const struct layout_label *label)
{
	return (geometry_blocks(label) + LAYOUT_PAGE_ENTRIES - 1) / LAYOUT_PAGE_ENTRIES;
}

/* Which of the root's summaries covers the block. Each covers whole map pages. */
static inline unsigned int geometry_summary(const struct layout_label *label, uint32_t block)
{
	uint32_t pages = (geometry_map_pages(label) + LAYOUT_SUMMARIES - 1) / LAYOUT_SUMMARIES;

	return block / LAYOUT_PAGE_ENTRIES / pages;
}

/* The blocks that no guarantee may take, so that the frontier always finds room. */
static inline uint32_t geometry_spare_blocks(const struct layout_label *label)
{
	return geometry_blocks(label) / 8;
}
