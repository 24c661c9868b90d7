#include "capture/streamfs/geometry.h"

#include <errno.h>

#define ZONES 3U
/* One long seek for this much writing costs a disk about 1% of its speed. */
#define REGION_SIZE (128U << 20)
#define MAX_DATA_OFFSET (1ULL << 40)

static bool block_size_is_sane(uint32_t size)
{
	return size >= STREAMFS_MIN_BLOCK_SIZE && size <= STREAMFS_MAX_BLOCK_SIZE &&
	       !(size & (size - 1));
}

static uint64_t map_end(const struct layout_label *label)
{
	return LAYOUT_MAP_OFFSET + (uint64_t)geometry_map_pages(label) * LAYOUT_PAGE;
}

int geometry_plan(struct layout_label *label, uint64_t device_size)
{
	if (!block_size_is_sane(label->block_size))
		return -EINVAL;
	if (device_size / label->block_size > LAYOUT_MAX_BLOCKS / label->device_count)
		return -EFBIG;
	label->device_blocks = device_size / label->block_size;
	label->data_offset = layout_round_up(map_end(label), label->block_size);
	if (device_size <= label->data_offset)
		return -ENOSPC;
	label->device_blocks = (device_size - label->data_offset) / label->block_size;
	if (geometry_blocks(label) < LAYOUT_MIN_BLOCKS)
		return -ENOSPC;

	uint32_t round = ZONES * (REGION_SIZE / label->block_size);
	uint32_t rounds = (label->device_blocks + round - 1) / round;

	label->region_blocks = label->device_blocks / (ZONES * rounds);
	if (!label->region_blocks)
		label->region_blocks = 1;
	return 0;
}

bool geometry_is_sane(const struct layout_label *label)
{
	return block_size_is_sane(label->block_size) && label->device_index < label->device_count &&
	       label->device_count <= STREAMFS_MAX_DEVICES &&
	       label->device_blocks <= LAYOUT_MAX_BLOCKS / label->device_count &&
	       geometry_blocks(label) >= LAYOUT_MIN_BLOCKS && label->region_blocks &&
	       label->region_blocks <= label->device_blocks &&
	       label->data_offset >= map_end(label) && label->data_offset < MAX_DATA_OFFSET &&
	       label->data_offset % LAYOUT_PAGE == 0;
}

/* Zones R, S and T are visited as R1 S1 Tn R2 S2 Tn-1 ...; a few blocks left over come last. */
static uint32_t balance(const struct layout_label *label, uint32_t index)
{
	uint32_t zone_regions = label->device_blocks / label->region_blocks / ZONES;
	uint32_t region = index / label->region_blocks;
	uint32_t round = region / ZONES;
	uint32_t zone = region % ZONES;

	if (round >= zone_regions)
		return index;
	region = zone * zone_regions + (zone == ZONES - 1 ? zone_regions - 1 - round : round);
	return region * label->region_blocks + index % label->region_blocks;
}

struct geometry_place geometry_place(const struct layout_label *label, uint32_t block)
{
	return (struct geometry_place){
		.device = block % label->device_count,
		.offset = label->data_offset +
			  (uint64_t)balance(label, block / label->device_count) * label->block_size,
	};
}
