#include <errno.h>

#include "classifier/resolver.h"
#include "classifier/vendor.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define MEBIBYTE_LBAS 2048

static struct resolution request(struct resolver *resolver, enum cdb_kind kind, uint64_t lba,
				 uint32_t blocks)
{
	return resolver_classify(resolver, &(struct cdb_command){ kind, lba, blocks, 0, 0, false },
				 0);
}

static void expect(struct resolution found, enum io_class io_class, enum class_source source)
{
	ck_assert_str_eq(class_name(found.io_class), class_name(io_class));
	ck_assert_str_eq(class_source_name(found.source), class_source_name(source));
}

START_TEST(class_numbers_are_fixed)
{
	ck_assert_int_eq(class_parse("temp"), 1);
	ck_assert_int_eq(class_parse("Random5"), 6);
	ck_assert_int_eq(class_parse("sequential"), 7);
	ck_assert_int_eq(class_parse("evict"), 8);
	ck_assert_int_eq(class_parse("update"), 9);
	ck_assert_int_eq(class_parse("31"), 31);
	for (int io_class = 0; io_class < CLASS_COUNT; io_class++)
		ck_assert_int_eq(class_parse(class_name(io_class)), io_class);
	ck_assert(class_parse("32") < 0 && class_parse("") < 0 && class_parse("3x") < 0);
}
END_TEST

START_TEST(cdbs_match_the_standard)
{
	static const struct {
		struct cdb_command command;
		size_t length;
		uint8_t bytes[16];
	} cases[] = {
		{ { CDB_READ, 0x1f0203, 256, 0, 0, false }, 6, { 0x08, 0x1f, 2, 3, 0, 0 } },
		{ { CDB_WRITE, 0x01020304, 0x506, 9, 0, true },
		  10,
		  { 0x2a, 8, 1, 2, 3, 4, 9, 5, 6 } },
		{ { CDB_READ, 4, 0x10000, 63, 0, false },
		  12,
		  { 0xa8, 0, 0, 0, 0, 4, 0, 1, 0, 0, 63 } },
		{ { CDB_READ, 1ULL << 56, 8, 2, 5, false }, 16, { 0x88, 1, 1, [13] = 8, 0x42 } },
		{ { CDB_COMPARE_AND_WRITE, 1, 3, 1, 0, true },
		  16,
		  { 0x89, 8, [9] = 1, [13] = 3, 1 } },
		{ { CDB_PREFETCH, 1, 0, 3, 0, false }, 10, { 0x34, [5] = 1, 3 } },
	};

	for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
		struct cdb_command decoded;
		uint8_t bytes[16];

		ck_assert(cdb_encode(&cases[i].command, bytes, cases[i].length));
		ck_assert_mem_eq(bytes, cases[i].bytes, cases[i].length);
		ck_assert(!cdb_decode(bytes, cases[i].length - 1, &decoded));
		ck_assert(cdb_decode(bytes, cases[i].length, &decoded));
		ck_assert_int_eq(decoded.kind, cases[i].command.kind);
	}
}
END_TEST

START_TEST(what_does_not_fit_is_not_encoded)
{
	struct cdb_command decoded;
	uint8_t bytes[16];

	ck_assert(!cdb_encode(&(struct cdb_command){ .lba = 1ULL << 32 }, bytes, 10));
	ck_assert(!cdb_encode(&(struct cdb_command){ .blocks = 1, .group = 1 }, bytes, 6));
	ck_assert(!cdb_encode(&(struct cdb_command){ .group = 64 }, bytes, 16));
	ck_assert(!cdb_encode(&(struct cdb_command){ .duration_limit = 1 }, bytes, 12));
	/* In WRITE SAME these bits are UNMAP and NDOB. */
	ck_assert(cdb_decode((uint8_t[16]){ 0x93, 0x09 }, 16, &decoded));
	ck_assert(!decoded.fua && !decoded.duration_limit);
}
END_TEST

START_TEST(sources_are_asked_in_order)
{
	struct cdb_command command = { CDB_READ, 5, 8, CLASS_EVICT, CLASS_RANDOM1, false };
	struct range range = { 0, 10, CLASS_RANDOM4, 0 };
	struct resolver resolver;

	resolver_init(&resolver, 512);
	resolver.default_class = CLASS_TEMP;
	resolver.ranges = range_table_create();
	range_table_apply(resolver.ranges, &(struct range_command){ .count = 1, .ranges = &range },
			  99, 0);
	expect(resolver_classify(&resolver, &command, 0), CLASS_EVICT, CLASS_FROM_GROUP);
	command.group = 12;
	expect(resolver_classify(&resolver, &command, 0), CLASS_RANDOM1, CLASS_FROM_DURATION_LIMIT);
	resolver.known_classes |= 1 << 12;
	expect(resolver_classify(&resolver, &command, 0), 12, CLASS_FROM_GROUP);
	command.group = 32 + 12;
	resolver.duration_limits = false;
	expect(resolver_classify(&resolver, &command, 0), CLASS_RANDOM4, CLASS_FROM_RANGE);
	expect(request(&resolver, CDB_READ, 10, 8), CLASS_TEMP, CLASS_FROM_DEFAULT);
	resolver.default_class = CLASS_NONE;
	expect(request(&resolver, CDB_READ, 10, 8), CLASS_RANDOM3, CLASS_FROM_DETECTION);
	expect(request(&resolver, CDB_WRITE, 10, 8), CLASS_UPDATE, CLASS_FROM_DETECTION);
	range_table_destroy(resolver.ranges);
}
END_TEST

START_TEST(streams_are_found_among_random_requests)
{
	struct resolver resolver;
	uint64_t random = 1;
	int wrong = 0;

	resolver_init(&resolver, 512);
	for (uint64_t step = 0; step < 600; step++) {
		for (uint64_t stream = 1; stream <= 8; stream++) {
			/* Half of the streams arrive with each pair of requests swapped. */
			uint64_t lba = (stream << 30) + 8 * (step ^ (stream > 4));
			bool found = request(&resolver, stream % 2 ? CDB_READ : CDB_WRITE, lba, 8)
					     .io_class == CLASS_SEQUENTIAL;

			wrong += step < 256 ? found : step > 260 && !found;
			wrong += request(&resolver, CDB_READ, 8 * random_below(&random, 1 << 20), 8)
					 .io_class != CLASS_RANDOM3;
		}
	}
	ck_assert_int_eq(wrong, 0);
}
END_TEST

START_TEST(look_alikes_are_not_streams)
{
	struct resolver resolver;
	uint64_t random = 1;
	int streams = 0;

	resolver_init(&resolver, 512);
	for (uint64_t i = 0; i < 20000; i++) {
		uint64_t hot = 8 * random_below(&random, 512), log_page = (1 << 20) + 16 * (i / 2);

		streams += request(&resolver, CDB_READ, hot, 8).io_class == CLASS_SEQUENTIAL;
		streams += request(&resolver, CDB_WRITE, log_page, 16).io_class == CLASS_SEQUENTIAL;
		streams += request(&resolver, CDB_PREFETCH, (1 << 24) + 256 * i, 256).io_class ==
			   CLASS_SEQUENTIAL;
	}
	ck_assert_int_eq(streams, 0);
}
END_TEST

START_TEST(a_range_both_scanned_and_probed_is_told_apart)
{
	struct range probed = { 0, 1 << 20, CLASS_RANDOM1, RANGE_READS_ONLY };
	struct range scanned = { 0, 1 << 20, CLASS_SEQUENTIAL, RANGE_READS_ONLY };
	struct resolver resolver;

	resolver_init(&resolver, 512);
	resolver.ranges = range_table_create();
	range_table_apply(resolver.ranges, &(struct range_command){ RANGE_SET, 1, 9, 1, &scanned },
			  1 << 20, 0);
	expect(request(&resolver, CDB_READ, 777000, 16), CLASS_SEQUENTIAL, CLASS_FROM_RANGE);
	range_table_apply(resolver.ranges, &(struct range_command){ RANGE_SET, 2, 9, 1, &probed },
			  1 << 20, 0);
	for (uint64_t lba = 0; lba < MEBIBYTE_LBAS; lba += 256) {
		expect(request(&resolver, CDB_READ, lba, 256),
		       lba ? CLASS_SEQUENTIAL : CLASS_RANDOM1, CLASS_FROM_RANGE);
		expect(request(&resolver, CDB_READ, 900000 - 77 * lba, 16), CLASS_RANDOM1,
		       CLASS_FROM_RANGE);
	}
	expect(request(&resolver, CDB_WRITE, 64, 16), CLASS_UPDATE, CLASS_FROM_DETECTION);
	range_table_destroy(resolver.ranges);
}
END_TEST

static void set_log(struct resolver *resolver, uint64_t owner, uint64_t lba, uint64_t now_ns)
{
	struct range log = { lba, 16 * MEBIBYTE_LBAS, CLASS_UPDATE, RANGE_LOG };
	struct range_command command = { RANGE_REPLACE, owner, RANGE_MAX_LEASE_MS, 1, &log };

	ck_assert(!range_table_apply(resolver->ranges, &command, UINT64_MAX, now_ns));
	log_watch_count(&resolver->logs, range_table_log_owners(resolver->ranges, now_ns));
}

/* Writes 4 MiB under a duration-limit index, and says whether any of it was `sequential`. */
static bool streams(struct resolver *resolver, unsigned int mebibyte, uint8_t index, uint8_t byte,
		    uint64_t now_ns)
{
	bool sequential = false;

	for (uint64_t i = mebibyte; i < mebibyte + 4; i++) {
		struct cdb_command write = { CDB_WRITE, i * MEBIBYTE_LBAS, MEBIBYTE_LBAS, 0, index,
					     false };

		resolver_see_data(resolver, &write, (uint8_t[]){ 0, 0, byte }, 3, now_ns);
		sequential |=
			resolver_classify(resolver, &write, now_ns).io_class == CLASS_SEQUENTIAL;
	}
	return sequential;
}

START_TEST(a_log_is_sequential_only_by_group_number)
{
	struct cdb_command command = { CDB_WRITE, 0, 8, 0, CLASS_SEQUENTIAL, false };
	struct resolver resolver;

	resolver_init(&resolver, 512);
	resolver.ranges = range_table_create();
	set_log(&resolver, 1, 0, 0);
	expect(resolver_classify(&resolver, &command, 0), CLASS_UPDATE, CLASS_FROM_RANGE);
	command.kind = CDB_READ;
	expect(resolver_classify(&resolver, &command, 0), CLASS_SEQUENTIAL,
	       CLASS_FROM_DURATION_LIMIT);
	command.kind = CDB_WRITE;
	command.duration_limit = CLASS_RANDOM2;
	expect(resolver_classify(&resolver, &command, 0), CLASS_RANDOM2, CLASS_FROM_DURATION_LIMIT);
	command.group = CLASS_SEQUENTIAL;
	expect(resolver_classify(&resolver, &command, 0), CLASS_SEQUENTIAL, CLASS_FROM_GROUP);
	range_table_destroy(resolver.ranges);
}
END_TEST

START_TEST(what_was_filled_with_zeros_counts_as_a_log_for_a_minute)
{
	uint8_t index = _i ? CLASS_SEQUENTIAL : 0;
	struct resolver resolver;

	resolver_init(&resolver, 512);
	resolver.ranges = range_table_create();
	ck_assert(streams(&resolver, 50, index, 0, 0)); /* with no log on the LUN */
	set_log(&resolver, 1, 0, 0);
	for (unsigned int i = 0; i < LOG_FILL_SLOTS; i++)
		ck_assert(!streams(&resolver, 1000 + 8 * i, index, 0, 1));
	for (unsigned int i = 0; i < LOG_FILL_SLOTS; i++)
		ck_assert(!streams(&resolver, 1000 + 8 * i, index, 1, LOG_WAIT_NS));
	ck_assert(streams(&resolver, 1004, index, 1, LOG_WAIT_NS));
	ck_assert(streams(&resolver, 1000, index, 1, LOG_WAIT_NS + 1));
	range_table_destroy(resolver.ranges);
}
END_TEST

START_TEST(missing_logs_are_awaited_for_a_minute_of_writes)
{
	const uint64_t late = 100 * LOG_WAIT_NS;
	uint8_t index = _i ? CLASS_SEQUENTIAL : 0;
	struct resolver resolver;

	resolver_init(&resolver, 512);
	resolver.ranges = range_table_create();
	log_watch_count(&resolver.logs, 2);
	ck_assert(!streams(&resolver, 100, index, 1, late));
	set_log(&resolver, 1, 0, late);
	ck_assert(!streams(&resolver, 200, index, 1, late));
	set_log(&resolver, 2, 1 << 30, late);
	ck_assert(streams(&resolver, 300, index, 1, late));

	uint64_t lapsed = late + RANGE_MAX_LEASE_MS * NS_PER_MS;

	ck_assert(!streams(&resolver, 400, index, 1, lapsed));
	ck_assert(!streams(&resolver, 500, index, 1, lapsed + LOG_WAIT_NS - 1));
	ck_assert(streams(&resolver, 600, index, 1, lapsed + LOG_WAIT_NS));
	ck_assert(streams(&resolver, 700, index, 0, lapsed + LOG_WAIT_NS));
	range_table_destroy(resolver.ranges);
}
END_TEST

START_TEST(the_range_command_is_as_documented)
{
	static const uint8_t wire[44] = {
		'D', 'S', 'S', 'R', 1, 1, [15] = 7, [18] = 1, [23] = 1, [30] = 8, [39] = 16, 2, 3,
	};
	static struct range ranges[RANGE_MAX_PER_COMMAND] = { { 2048, 16, 2, 3 } };
	struct range_command command = { RANGE_REPLACE, 7, 256, 1, ranges };
	uint8_t bytes[44], cdb[16];

	vendor_ranges_encode_cdb(cdb, 1);
	ck_assert_mem_eq(cdb, ((uint8_t[16]){ 0xc1, [13] = 44 }), 16);
	ck_assert_int_eq(vendor_ranges_decode_cdb(cdb, 16), 44);
	cdb[13]++;
	ck_assert_int_eq(vendor_ranges_decode_cdb(cdb, 16), -EINVAL);
	ck_assert_uint_eq(vendor_ranges_encode(&command, bytes), 44);
	ck_assert_mem_eq(bytes, wire, 44);
	ranges[0] = (struct range){ 0 };
	ck_assert_int_eq(vendor_ranges_decode(wire, 44, &command, ranges), 0);
	ck_assert(command.owner == 7 && command.lease_ms == 256 && ranges[0].lba == 2048);
	ck_assert_int_eq(vendor_ranges_decode(wire, 24, &command, ranges), -EINVAL);
	bytes[4] = 2;
	ck_assert_int_eq(vendor_ranges_decode(bytes, 44, &command, ranges), -EINVAL);
}
END_TEST

START_TEST(the_page_is_as_documented)
{
	struct vendor_page page = { .policy = "paper", .detect = true, .capacity_blocks = 5 }, back;
	uint8_t bytes[VENDOR_PAGE_MAX_LENGTH];

	page.requests_by_source[CLASS_FROM_RANGE] = 6;
	page.classes[31] = (struct vendor_class){ 3, .read_hits = 1ULL << 56, .dirty_blocks = 9 };

	size_t length = vendor_page_encode(&page, bytes);

	ck_assert_uint_eq(length, 2400);
	ck_assert_mem_eq(bytes, "\0\xc1\x09\x5cTGT-DSS\0\1\x48\0\x60paper", 22);
	ck_assert(bytes[32] == 2 && bytes[55] == 5 && bytes[79] == 6);
	ck_assert(bytes[2328] == 31 && bytes[2329] == 3 && bytes[2352] == 1 && bytes[2399] == 9);
	ck_assert(vendor_page_decode(bytes, sizeof(bytes), &back));
	ck_assert_str_eq(back.policy, "paper");
	ck_assert(back.detect && !back.duration_limits && back.classes[31].dirty_blocks == 9);
	ck_assert(!vendor_page_decode(bytes, length - 1, &back));
	bytes[4] = 'X';
	ck_assert(!vendor_page_decode(bytes, length, &back));
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("classifier");
	TCase *tests = tcase_create("classifier");

	tcase_add_test(tests, class_numbers_are_fixed);
	tcase_add_test(tests, cdbs_match_the_standard);
	tcase_add_test(tests, what_does_not_fit_is_not_encoded);
	tcase_add_test(tests, sources_are_asked_in_order);
	tcase_add_test(tests, streams_are_found_among_random_requests);
	tcase_add_test(tests, look_alikes_are_not_streams);
	tcase_add_test(tests, a_range_both_scanned_and_probed_is_told_apart);
	tcase_add_test(tests, a_log_is_sequential_only_by_group_number);
	tcase_add_loop_test(tests, what_was_filled_with_zeros_counts_as_a_log_for_a_minute, 0, 2);
	tcase_add_loop_test(tests, missing_logs_are_awaited_for_a_minute_of_writes, 0, 2);
	tcase_add_test(tests, the_range_command_is_as_documented);
	tcase_add_test(tests, the_page_is_as_documented);
	suite_add_tcase(suite, tests);
	return suite;
}
