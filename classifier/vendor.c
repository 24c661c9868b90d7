#include "classifier/vendor.h"

#include <errno.h>

#include "common/cursor.h"
#include "common/macros.h"

#define RANGES_VERSION 1
#define PAGE_VERSION 1
#define PAGE_HEADER_LENGTH 96
#define PAGE_CLASS_LENGTH 72
#define PAGE_DURATION_LIMITS 1
#define PAGE_DETECT 2
#define PAGE_TAKES_LOGS 4
#define DISK_PAGE_VERSION 1
#define DISK_PAGE_PENDING 1

/* Other vendors use the same opcode and page code for things of their own. */
static const uint8_t command_signature[4] = { 'D', 'S', 'S', 'R' };
static const uint8_t page_signature[8] = "TGT-DSS";

static const size_t class_counters[] = {
	offsetof(struct vendor_class, read_requests), offsetof(struct vendor_class, write_requests),
	offsetof(struct vendor_class, read_hits),     offsetof(struct vendor_class, write_hits),
	offsetof(struct vendor_class, read_misses),   offsetof(struct vendor_class, write_misses),
	offsetof(struct vendor_class, cached_blocks), offsetof(struct vendor_class, dirty_blocks),
};

_Static_assert(8 + 8 * ARRAY_LENGTH(class_counters) == PAGE_CLASS_LENGTH, "a class descriptor");
_Static_assert(56 + 8 * CLASS_SOURCES == PAGE_HEADER_LENGTH, "the page's header");
_Static_assert(PAGE_HEADER_LENGTH + CLASS_COUNT * PAGE_CLASS_LENGTH <= VENDOR_PAGE_MAX_LENGTH,
	       "the page");

void vendor_ranges_encode_cdb(uint8_t cdb[VENDOR_RANGES_CDB_LENGTH], size_t count)
{
	memset(cdb, 0, VENDOR_RANGES_CDB_LENGTH);
	cdb[0] = VENDOR_RANGES_OPCODE;
	store_be32(cdb + 10, (uint32_t)VENDOR_RANGES_LENGTH(count));
}

static bool is_list_length(size_t length)
{
	return length >= VENDOR_RANGES_LENGTH(0) &&
	       length <= VENDOR_RANGES_LENGTH(RANGE_MAX_PER_COMMAND) &&
	       (length - VENDOR_RANGES_LENGTH(0)) % 20 == 0;
}

int vendor_ranges_decode_cdb(const uint8_t *cdb, size_t length)
{
	if (length < VENDOR_RANGES_CDB_LENGTH || cdb[0] != VENDOR_RANGES_OPCODE || cdb[1] ||
	    load_be64(cdb + 2) || cdb[14] || !is_list_length(load_be32(cdb + 10)))
		return -EINVAL;
	return (int)load_be32(cdb + 10);
}

size_t vendor_ranges_encode(const struct range_command *command, uint8_t *bytes)
{
	memset(bytes, 0, VENDOR_RANGES_LENGTH(command->count));
	memcpy(bytes, command_signature, sizeof(command_signature));
	bytes[4] = RANGES_VERSION;
	bytes[5] = command->action;
	store_be64(bytes + 8, command->owner);
	store_be32(bytes + 16, command->lease_ms);
	store_be32(bytes + 20, (uint32_t)command->count);
	for (size_t i = 0; i < command->count; i++) {
		uint8_t *descriptor = bytes + VENDOR_RANGES_LENGTH(i);

		store_be64(descriptor, command->ranges[i].lba);
		store_be64(descriptor + 8, command->ranges[i].blocks);
		descriptor[16] = command->ranges[i].io_class;
		descriptor[17] = command->ranges[i].flags;
	}
	return VENDOR_RANGES_LENGTH(command->count);
}

int vendor_ranges_decode(const uint8_t *bytes, size_t length, struct range_command *command,
			 struct range ranges[RANGE_MAX_PER_COMMAND])
{
	if (!is_list_length(length) ||
	    memcmp(bytes, command_signature, sizeof(command_signature)) != 0 ||
	    bytes[4] != RANGES_VERSION || bytes[5] > RANGE_EVICT || load_be16(bytes + 6) ||
	    load_be32(bytes + 20) > RANGE_MAX_PER_COMMAND ||
	    length != VENDOR_RANGES_LENGTH(load_be32(bytes + 20)))
		return -EINVAL;
	*command = (struct range_command){
		.action = bytes[5],
		.owner = load_be64(bytes + 8),
		.lease_ms = load_be32(bytes + 16),
		.count = load_be32(bytes + 20),
		.ranges = ranges,
	};
	for (size_t i = 0; i < command->count; i++) {
		const uint8_t *descriptor = bytes + VENDOR_RANGES_LENGTH(i);

		if (load_be16(descriptor + 18))
			return -EINVAL;
		ranges[i] = (struct range){
			.lba = load_be64(descriptor),
			.blocks = load_be64(descriptor + 8),
			.io_class = descriptor[16],
			.flags = descriptor[17],
		};
	}
	return 0;
}

size_t vendor_page_encode(const struct vendor_page *page, uint8_t bytes[VENDOR_PAGE_MAX_LENGTH])
{
	size_t length = PAGE_HEADER_LENGTH + CLASS_COUNT * PAGE_CLASS_LENGTH;

	memset(bytes, 0, length);
	bytes[1] = VENDOR_PAGE_CODE;
	store_be16(bytes + 2, (uint16_t)(length - 4));
	memcpy(bytes + 4, page_signature, sizeof(page_signature));
	bytes[12] = PAGE_VERSION;
	bytes[13] = PAGE_CLASS_LENGTH;
	store_be16(bytes + 14, PAGE_HEADER_LENGTH);
	memcpy(bytes + 16, page->policy, strnlen(page->policy, sizeof(page->policy) - 1));
	bytes[32] = (page->duration_limits ? PAGE_DURATION_LIMITS : 0) |
		    (page->detect ? PAGE_DETECT : 0) | (page->takes_logs ? PAGE_TAKES_LOGS : 0);
	bytes[33] = page->default_class;
	bytes[34] = page->threshold;
	store_be16(bytes + 36, page->write_buffer);
	store_be32(bytes + 40, page->leased_ranges);
	store_be32(bytes + 44, page->permanent_ranges);
	store_be64(bytes + 48, page->capacity_blocks);
	for (size_t i = 0; i < CLASS_SOURCES; i++)
		store_be64(bytes + 56 + 8 * i, page->requests_by_source[i]);
	for (size_t number = 0; number < CLASS_COUNT; number++) {
		uint8_t *descriptor = bytes + PAGE_HEADER_LENGTH + number * PAGE_CLASS_LENGTH;
		const char *counters = (const char *)&page->classes[number];

		descriptor[0] = (uint8_t)number;
		descriptor[1] = page->classes[number].priority;
		for (size_t i = 0; i < ARRAY_LENGTH(class_counters); i++)
			store_be64(descriptor + 8 + 8 * i,
				   *(const uint64_t *)(counters + class_counters[i]));
	}
	return length;
}

static void decode_header(const uint8_t *bytes, struct vendor_page *page)
{
	*page = (struct vendor_page){
		.duration_limits = bytes[32] & PAGE_DURATION_LIMITS,
		.detect = bytes[32] & PAGE_DETECT,
		.takes_logs = bytes[32] & PAGE_TAKES_LOGS,
		.default_class = bytes[33] < CLASS_COUNT ? bytes[33] : CLASS_NONE,
		.threshold = bytes[34],
		.write_buffer = load_be16(bytes + 36),
		.leased_ranges = load_be32(bytes + 40),
		.permanent_ranges = load_be32(bytes + 44),
		.capacity_blocks = load_be64(bytes + 48),
	};
	/* The name gets printed, so it stops at anything that is not plain text. */
	for (size_t i = 0;
	     i + 1 < sizeof(page->policy) && bytes[16 + i] > ' ' && bytes[16 + i] <= '~'; i++)
		page->policy[i] = (char)bytes[16 + i];
	for (size_t i = 0; i < CLASS_SOURCES; i++)
		page->requests_by_source[i] = load_be64(bytes + 56 + 8 * i);
	for (size_t number = 0; number < CLASS_COUNT; number++)
		page->classes[number].priority = VENDOR_PRIORITY_UNSET;
}

bool vendor_page_decode(const uint8_t *bytes, size_t length, struct vendor_page *page)
{
	if (length < PAGE_HEADER_LENGTH || bytes[1] != VENDOR_PAGE_CODE ||
	    load_be16(bytes + 2) + 4U > length ||
	    memcmp(bytes + 4, page_signature, sizeof(page_signature)) != 0)
		return false;

	/* Later versions may lengthen the header and the descriptors, and so both are stated. */
	struct cursor cursor = cursor_over(bytes, load_be16(bytes + 2) + 4U);
	size_t class_length = bytes[13], header_length = load_be16(bytes + 14);
	const uint8_t *descriptor;

	if (class_length < PAGE_CLASS_LENGTH || header_length < PAGE_HEADER_LENGTH ||
	    !cursor_take(&cursor, header_length))
		return false;
	decode_header(bytes, page);
	while ((descriptor = cursor_take(&cursor, class_length))) {
		if (descriptor[0] >= CLASS_COUNT)
			continue;

		char *counters = (char *)&page->classes[descriptor[0]];

		page->classes[descriptor[0]].priority = descriptor[1];
		for (size_t i = 0; i < ARRAY_LENGTH(class_counters); i++)
			*(uint64_t *)(counters + class_counters[i]) =
				load_be64(descriptor + 8 + 8 * i);
	}
	return true;
}

void vendor_disk_encode(const struct vendor_disk *disk, uint8_t bytes[VENDOR_DISK_PAGE_LENGTH])
{
	memset(bytes, 0, VENDOR_DISK_PAGE_LENGTH);
	bytes[1] = VENDOR_DISK_PAGE_CODE;
	store_be16(bytes + 2, VENDOR_DISK_PAGE_LENGTH - 4);
	memcpy(bytes + 4, page_signature, sizeof(page_signature));
	bytes[12] = DISK_PAGE_VERSION;
	bytes[13] = disk->pending ? DISK_PAGE_PENDING : 0;
	memcpy(bytes + 16, disk->device, VENDOR_DISK_ID_SIZE);
	memcpy(bytes + 32, disk->lineage, VENDOR_DISK_ID_SIZE);
}

bool vendor_disk_decode(const uint8_t *bytes, size_t length, struct vendor_disk *disk)
{
	if (length < VENDOR_DISK_PAGE_LENGTH || bytes[1] != VENDOR_DISK_PAGE_CODE ||
	    load_be16(bytes + 2) + 4U < VENDOR_DISK_PAGE_LENGTH ||
	    memcmp(bytes + 4, page_signature, sizeof(page_signature)) != 0)
		return false;
	disk->pending = bytes[13] & DISK_PAGE_PENDING;
	memcpy(disk->device, bytes + 16, VENDOR_DISK_ID_SIZE);
	memcpy(disk->lineage, bytes + 32, VENDOR_DISK_ID_SIZE);
	return true;
}

static bool is_known(const uint8_t *id)
{
	static const uint8_t unknown[VENDOR_DISK_ID_SIZE];

	return memcmp(id, unknown, sizeof(unknown)) != 0;
}

static bool is_same(const uint8_t *id, const uint8_t *other)
{
	return is_known(id) && !memcmp(id, other, VENDOR_DISK_ID_SIZE);
}

bool vendor_disk_follows(const struct vendor_disk *earlier, const struct vendor_disk *later)
{
	return is_same(earlier->device, later->device) ||
	       is_same(earlier->lineage, later->lineage) ||
	       (!is_known(earlier->device) && !is_known(earlier->lineage));
}
