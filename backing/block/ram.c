#include "backing/block/ram.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/huge_pages.h"
#include "backing/cache.h"

#define MAX_HEAT 3
/* Neighbouring slots get neighbouring buckets, so a long read misses few cache lines. */
#define NEIGHBOURS 16
#define NO_FRAME UINT32_MAX

struct ram_frame {
	uint32_t slot;
	uint32_t next; /* in a hash chain or the free list; plus one */
	uint8_t heat;
};

int ram_resize(struct ram *ram, uint32_t blocks)
{
	struct ram resized = { .size = blocks };

	if (blocks == ram->size)
		return 0;
	if (blocks) {
		resized.data = huge_pages_alloc((size_t)blocks * CACHE_BLOCK_SIZE);
		resized.frames = calloc(blocks, sizeof(*resized.frames));
		resized.buckets = calloc((size_t)blocks + NEIGHBOURS, sizeof(*resized.buckets));
		if (!resized.data || !resized.frames || !resized.buckets) {
			ram_destroy(&resized);
			return -ENOMEM;
		}
	}
	ram_destroy(ram);
	*ram = resized;
	return 0;
}

void ram_recall(struct ram *ram)
{
	loans_recall(&ram->loans);
}

void ram_destroy(struct ram *ram)
{
	ram_recall(ram);
	huge_pages_free(ram->data, (size_t)ram->size * CACHE_BLOCK_SIZE);
	free(ram->frames);
	free(ram->buckets);
}

static uint8_t *data_of(const struct ram *ram, uint32_t frame)
{
	return ram->data + (size_t)frame * CACHE_BLOCK_SIZE;
}

/* The link that names the slot's frame, or the empty one at the end of its chain. */
static uint32_t *link_to(const struct ram *ram, uint32_t slot)
{
	uint32_t hash = slot / NEIGHBOURS * UINT32_C(0x9e3779b1);
	uint32_t *link = &ram->buckets[((uint64_t)hash * ram->size >> 32) + slot % NEIGHBOURS];

	while (*link && ram->frames[*link - 1].slot != slot)
		link = &ram->frames[*link - 1].next;
	return link;
}

static uint32_t unlink_slot(struct ram *ram, uint32_t slot)
{
	if (!ram->used)
		return NO_FRAME;

	uint32_t *link = link_to(ram, slot);
	uint32_t frame = *link - 1;

	if (*link)
		*link = ram->frames[frame].next;
	return frame;
}

static void fill(struct ram *ram, uint32_t frame, uint32_t slot, const void *data)
{
	ram_recall(ram);
	*link_to(ram, slot) = frame + 1;
	ram->frames[frame].slot = slot;
	ram->frames[frame].next = 0;
	memcpy(data_of(ram, frame), data, CACHE_BLOCK_SIZE);
}

/* Counts a use. NULL if the slot is not here. */
static const uint8_t *use(struct ram *ram, uint32_t slot)
{
	uint32_t link = ram->used ? *link_to(ram, slot) : 0;

	if (!link)
		return NULL;
	if (ram->frames[link - 1].heat < MAX_HEAT)
		ram->frames[link - 1].heat++;
	__builtin_prefetch(data_of(ram, link - 1)); /* mostly for the page table's sake */
	return data_of(ram, link - 1);
}

bool ram_read(struct ram *ram, uint32_t slot, void *data)
{
	const uint8_t *found = use(ram, slot);

	if (found)
		memcpy(data, found, CACHE_BLOCK_SIZE);
	return found;
}

bool ram_lend(struct ram *ram, uint32_t slot, struct loan *loan, size_t index)
{
	const uint8_t *found = use(ram, slot);

	if (found)
		loan_add(&ram->loans, loan, index, found);
	return found;
}

/* The hand moves one frame an offer. A warm frame only cools, and the offer is turned down. */
static uint32_t take_frame(struct ram *ram)
{
	uint32_t frame = ram->free - 1;

	if (ram->used < ram->size) {
		ram->used++;
		if (!ram->free)
			return ram->touched++;
		ram->free = ram->frames[frame].next;
		return frame;
	}
	frame = ram->hand;
	ram->hand = (frame + 1) % ram->size;
	if (!ram->frames[frame].heat)
		return unlink_slot(ram, ram->frames[frame].slot);
	ram->frames[frame].heat--;
	return NO_FRAME;
}

void ram_offer(struct ram *ram, uint32_t slot, const void *data)
{
	if (!ram->size || *link_to(ram, slot))
		return;

	uint32_t frame = take_frame(ram);

	if (frame != NO_FRAME)
		fill(ram, frame, slot, data);
}

void ram_move(struct ram *ram, uint32_t from, uint32_t to, const void *data)
{
	uint32_t frame = unlink_slot(ram, from);

	if (frame != NO_FRAME)
		fill(ram, frame, to, data);
}

void ram_forget(struct ram *ram, uint32_t slot)
{
	uint32_t frame = unlink_slot(ram, slot);

	if (frame == NO_FRAME)
		return;
	ram->frames[frame] = (struct ram_frame){ .next = ram->free };
	ram->free = frame + 1;
	ram->used--;
}
