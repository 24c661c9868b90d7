#include "backing/metadata/page.h"

#include <endian.h>
#include <string.h>
#include <xxhash.h>
#ifdef __x86_64__
#include <xxh_x86dispatch.h>
#endif

/* Far beyond any device's life, and it keeps sums of these fields from wrapping. */
#define MAX_COUNTER (UINT64_C(1) << 62)

static struct disk_delta *deltas_of(const void *page)
{
	return (struct disk_delta *)((struct disk_page *)page + 1);
}

static struct disk_slot *sweep_of(const void *page)
{
	return (struct disk_slot *)(deltas_of(page) + page_delta_count(page));
}

static uint64_t encode_tag(const struct entry *entry)
{
	uint64_t state = entry->state;

	if (state == BLOCK_LEAVING)
		state = DISK_DIRTY;
	else if (state == BLOCK_RETIRED)
		state = DISK_FREE;
	return (uint64_t)entry->key | (uint64_t)entry->io_class << TAG_CLASS_SHIFT |
	       state << TAG_STATE_SHIFT | (uint64_t)entry->lost << TAG_LOST_SHIFT;
}

static inline struct entry decode_entry(uint64_t tag, uint32_t checksum)
{
	unsigned int state = tag >> TAG_STATE_SHIFT & 7;

	/* A state that no release writes is safest read as a block whose data is lost. */
	if (state > DISK_DAMAGED) {
		state = DISK_DAMAGED;
		tag |= (uint64_t)ALL_SECTORS << TAG_LOST_SHIFT;
	}
	/* With a field left out, gcc clears the entry on the stack, and stalls reading it back. */
	return (struct entry){
		.key = tag,
		.io_class = tag >> TAG_CLASS_SHIFT,
		.state = state,
		.lost = state == DISK_DAMAGED ? tag >> TAG_LOST_SHIFT : 0,
		.mark = MARK_NONE,
		.checksum = checksum,
		.next = 0,
	};
}

static uint64_t checksum_of(const void *page, uint32_t length, uint64_t seed)
{
	return XXH3_64bits_withSeed((const char *)page + sizeof(uint64_t),
				    length - sizeof(uint64_t), seed);
}

static uint32_t draft_length(const void *page)
{
	return sizeof(struct disk_page) + page_delta_count(page) * sizeof(struct disk_delta);
}

unsigned int page_delta_count(const void *page)
{
	return le16toh(((const struct disk_page *)page)->deltas);
}

void page_begin(void *page)
{
	memset(page, 0, PAGE_BYTES);
}

void page_add_delta(void *page, const struct delta *delta)
{
	unsigned int count = page_delta_count(page);

	deltas_of(page)[count] = (struct disk_delta){
		.tag = htole64(encode_tag(&delta->entry) | (delta->with_data ? TAG_WITH_DATA : 0)),
		.checksum = htole64(delta->with_data ? delta->checksum : delta->entry.checksum),
		.slot = htole32(delta->slot),
	};
	((struct disk_page *)page)->deltas = htole16(count + 1);
}

uint32_t page_sweep(void *page, const struct map *map, uint64_t swept)
{
	uint32_t count = PAGE_SWEEP(page_delta_count(page));
	struct disk_slot *sweep = sweep_of(page);
	uint32_t slot = swept % map->slots;

	((struct disk_page *)page)->swept = htole64(swept);
	for (uint32_t i = 0; i < count; i++) {
		const struct entry *entry = &map->entries[slot];

		if (slot < map->touched && entry_is_live(entry))
			sweep[i] = (struct disk_slot){ htole64(encode_tag(entry)),
						       htole32(entry->checksum) };
		if (++slot == map->slots)
			slot = 0;
	}
	return count;
}

static void stamp(void *page, uint32_t length, const struct page_header *header, uint64_t seed)
{
	struct disk_page *disk = page;

	disk->sequence = htole64(header->sequence);
	disk->durable = htole64(header->durable);
	disk->epoch = htole32(header->epoch);
	disk->flags = htole16(header->flags);
	disk->durable_deltas = htole16(header->durable_deltas);
	disk->checksum = htole64(checksum_of(page, length, seed));
}

void page_stamp(void *page, const struct page_header *header, uint64_t seed)
{
	stamp(page, PAGE_BYTES, header, seed);
}

uint32_t page_draft(void *draft, const void *page, const struct page_header *header, uint64_t seed)
{
	memcpy(draft, page, PAGE_BYTES);
	stamp(draft, draft_length(page), header, seed);
	return draft_length(page);
}

static bool decode(const void *page, uint32_t length, uint64_t seed, uint32_t slots,
		   struct page_header *header)
{
	const struct disk_page *disk = page;

	*header = (struct page_header){
		.sequence = le64toh(disk->sequence),
		.durable = le64toh(disk->durable),
		.swept = le64toh(disk->swept),
		.epoch = le32toh(disk->epoch),
		.deltas = le16toh(disk->deltas),
		.flags = le16toh(disk->flags),
		.durable_deltas = le16toh(disk->durable_deltas),
	};
	if (header->durable >= header->sequence || header->sequence > MAX_COUNTER ||
	    header->swept > MAX_COUNTER || header->deltas > PAGE_MAX_DELTAS ||
	    le64toh(disk->checksum) != checksum_of(page, length, seed))
		return false;
	for (unsigned int i = 0; i < header->deltas; i++)
		if (le32toh(deltas_of(page)[i].slot) >= slots)
			return false;
	return true;
}

bool page_decode(const void *page, uint64_t seed, uint32_t slots, struct page_header *header)
{
	return decode(page, PAGE_BYTES, seed, slots, header);
}

bool page_decode_draft(const void *draft, uint64_t seed, uint32_t slots, struct page_header *header)
{
	return decode(draft, draft_length(draft), seed, slots, header);
}

struct delta page_delta(const void *page, unsigned int index)
{
	const struct disk_delta *disk = &deltas_of(page)[index];
	uint64_t checksum = le64toh(disk->checksum);
	uint64_t tag = le64toh(disk->tag);

	return (struct delta){
		.slot = le32toh(disk->slot),
		.entry = decode_entry(tag, checksum),
		.with_data = tag & TAG_WITH_DATA,
		.checksum = checksum,
	};
}

void page_swept_entries(const void *page, struct entry *entries)
{
	const struct disk_slot *sweep = sweep_of(page);
	uint32_t count = PAGE_SWEEP(page_delta_count(page));

	for (uint32_t i = 0; i < count; i++)
		entries[i] = decode_entry(le64toh(sweep[i].tag), le32toh(sweep[i].checksum));
}
