/* Everything that an initiator, or another vendor's target, can send to the classifier. */
#include <stdlib.h>
#include <string.h>

#include "classifier/resolver.h"
#include "classifier/vendor.h"
#include "common/cursor.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static void try_cdb(struct resolver *resolver, const uint8_t *bytes, size_t length, uint64_t now)
{
	struct cdb_command command;

	vendor_ranges_decode_cdb(bytes, length);
	if (!cdb_decode(bytes, length, &command))
		return;
	resolver_see_data(resolver, &command, bytes + 1, 1, now);

	uint8_t io_class = resolver_classify(resolver, &command, now).io_class;

	if (io_class == CLASS_NONE || io_class >= CLASS_FIRST_USER)
		abort();
}

static void try_ranges(struct resolver *resolver, const uint8_t *bytes, size_t length, uint64_t now)
{
	static struct range ranges[RANGE_MAX_PER_COMMAND];
	struct range_command command;
	uint8_t again[UINT8_MAX];
	size_t count;

	if (vendor_ranges_decode(bytes, length, &command, ranges))
		return;
	if (vendor_ranges_encode(&command, again) != length || memcmp(again, bytes, length) != 0)
		abort();
	range_table_apply(resolver->ranges, &command, UINT64_MAX, now);

	const struct range *kept = range_table_permanent(resolver->ranges, &count);

	for (size_t i = 1; i < count; i++)
		if (kept[i].lba < kept[i - 1].lba + kept[i - 1].blocks)
			abort();
}

/* The input is a page, and also a series of messages that each follow a length byte. */
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	struct cursor cursor = cursor_over(bytes, length);
	struct vendor_page page;
	struct resolver resolver;

	vendor_page_decode(bytes, length, &page);
	vendor_disk_decode(bytes, length, &(struct vendor_disk){ 0 });
	resolver_init(&resolver, 4096);
	resolver.ranges = range_table_create();
	for (uint64_t now = 0; resolver.ranges && cursor.left; now += 1000000) {
		size_t size = cursor_u8(&cursor);
		const uint8_t *message = cursor_take(&cursor, size);

		if (message) {
			try_cdb(&resolver, message, size, now);
			try_ranges(&resolver, message, size, now);
		}
	}
	range_table_destroy(resolver.ranges);
	return 0;
}
