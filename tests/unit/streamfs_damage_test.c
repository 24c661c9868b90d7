/* Bad handles and damaged volumes give errors, never other data; the check finds and mends. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/map.h"
#include "tests/support/random.h"
#include "tests/support/streamfs_model.h"
#include "tests/support/volatile_disks.h"

#define RECORDS 600
#define LENGTH 3000U
#define VICTIM 502 /* neither the first nor the last in its block */

static struct volatile_disks *disks;
static struct model model;
static struct layout_label label;
static uint32_t stream;
static uint8_t buffer[MODEL_BLOCK_SIZE];

/* A volume that has wrapped once. */
static void start(void)
{
	disks = volatile_disks_new(1, MODEL_DEVICE_SIZE(64));
	model_format(&disks->location);

	struct streamfs_writer *writer = model_open_writer(&disks->location);

	stream = model_add_stream(writer, "a", 0);
	for (int i = 0; i < RECORDS; i++)
		ck_assert_works(model_append(&model, writer, stream, 0, LENGTH));
	ck_assert_works(streamfs_writer_close(writer, &error));
	ck_assert_int_eq(layout_decode_label(disks->bytes[0], LAYOUT_SECTOR, &label), 0);
}

static void finish(void)
{
	volatile_disks_free(disks);
	model_clear(&model);
}

static uint64_t place_of(size_t number)
{
	struct layout_address address = layout_unpack_handle(model.records[number].handle);

	return geometry_place(&label, address.block).offset + address.offset;
}

static uint64_t block_of(size_t number)
{
	return layout_round_down(place_of(number), MODEL_BLOCK_SIZE);
}

static uint64_t map_sector_of(size_t number)
{
	uint32_t block = layout_unpack_handle(model.records[number].handle).block;

	return map_page_offset(0) + block / LAYOUT_SECTOR_ENTRIES * LAYOUT_SECTOR;
}

static int read_record(struct streamfs_reader *reader, size_t number)
{
	int result = streamfs_read(reader, model.records[number].handle, 0, LENGTH, buffer, NULL);

	ck_assert(result || model_matches(number, 0, buffer, LENGTH));
	return result;
}

static void keep_loss(void *context, const struct streamfs_finding *finding)
{
	if (finding->lost && context)
		*(struct streamfs_finding *)context = *finding;
}

static struct streamfs_check_result check(bool repair, struct streamfs_finding *loss)
{
	struct streamfs_check_options options = { repair, keep_loss, NULL, loss };
	struct streamfs_check_result result;

	ck_assert_works(streamfs_check(&disks->location, &options, &result, &error));
	return result;
}

START_TEST(stale_and_forged_handles_are_refused)
{
	struct streamfs_reader *reader = model_open_reader(&disks->location);
	struct streamfs_handle good = model.records[VICTIM].handle;
	uint64_t seed = 1;

	ck_assert(streamfs_expired(reader, model.records[0].handle));
	ck_assert_int_eq(read_record(reader, 0), -ESTALE);
	ck_assert_int_eq(read_record(reader, VICTIM), 0);
	ck_assert_int_eq(streamfs_read(reader, (struct streamfs_handle){ 0 }, 0, 0, buffer, NULL),
			 -ESTALE);
	for (unsigned int i = 0; i < 2000; i++) {
		struct streamfs_handle forged = good;
		/* Each bit alone, and then bursts. */
		unsigned int bit = i % 128;
		uint64_t flips = i < 128 ? 1 : random_below(&seed, 1 << 12) | 1;

		*(bit < 64 ? &forged.place : &forged.identity) ^= flips << bit % 64;

		int result = streamfs_read(reader, forged, 0, 1, buffer, NULL);

		/* Two flips may give a neighbour's own handle. */
		for (size_t number = 0; result == 0 && number < RECORDS; number++)
			if (memcmp(&forged, &model.records[number].handle, sizeof(forged)) == 0)
				result = -ESTALE;
		if (result != -ESTALE)
			ck_abort_msg("forgery %u gave %d", i, result);
	}
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(handles_of_an_earlier_volume_are_refused)
{
	struct model earlier = model;

	model = (struct model){ 0 };
	volatile_disks_free(disks);
	start();

	struct streamfs_reader *reader = model_open_reader(&disks->location);

	for (size_t i = 0; i < RECORDS; i++)
		ck_assert_int_eq(
			streamfs_read(reader, earlier.records[i].handle, 0, 1, buffer, NULL),
			-ESTALE);
	streamfs_reader_close(reader);
	model_clear(&earlier);
}
END_TEST

/* Every record must be delivered or lie within a reported range. Returns how many were missed. */
static size_t count_missed(struct streamfs_reader *reader)
{
	struct streamfs_selection all = { stream, 0, INT64_MIN, INT64_MAX, .payloads = true };
	struct streamfs_cursor *cursor;
	struct streamfs_record record;
	bool delivered[RECORDS] = { false };
	bool excused[RECORDS] = { false };
	const void *payload;
	size_t missed = 0;
	int result;

	ck_assert_works(streamfs_cursor_open(reader, &all, &cursor, &error));
	while ((result = streamfs_cursor_next(cursor, &record, &payload, NULL)) != 0) {
		if (result == 1 && model_matches(record.type, 0, payload, record.length))
			delivered[record.type] = true;
		else if (result != -EBADMSG)
			ck_abort_msg("the cursor gave %d", result);
		for (int64_t i = 0; i < RECORDS && result < 0; i++)
			excused[i] |= i >= record.min_time && i <= record.max_time;
	}
	streamfs_cursor_close(cursor);
	for (size_t i = 0; i < RECORDS; i++) {
		if (delivered[i] || streamfs_expired(reader, model.records[i].handle))
			continue;
		ck_assert_msg(excused[i], "record %zu is silently missing", i);
		missed++;
	}
	return missed;
}

START_TEST(damage_to_a_record_costs_that_record_alone)
{
	const uint32_t offsets[] = { 4, LAYOUT_RECORD_HEADER + 2500,
				     layout_checksums_offset(LENGTH) + 16 };
	struct streamfs_finding loss = { 0 };

	disks->bytes[0][place_of(VICTIM) + offsets[_i]] ^= 1;

	struct streamfs_reader *reader = model_open_reader(&disks->location);

	/* A handle does without the header, and the other pieces are whole. */
	ck_assert_int_eq(read_record(reader, VICTIM), _i ? -EBADMSG : 0);
	ck_assert_works(
		streamfs_read(reader, model.records[VICTIM].handle, 0, 2048, buffer, &error));
	ck_assert_uint_eq(count_missed(reader), 1);
	streamfs_reader_close(reader);
	ck_assert_uint_eq(check(true, &loss).lost_ranges, 1);
	ck_assert(loss.min_time <= VICTIM && loss.max_time >= VICTIM);
	ck_assert_int_le(loss.max_time - loss.min_time, _i ? 0 : MODEL_BLOCK_SIZE / LENGTH);
}
END_TEST

START_TEST(an_unreadable_sector_costs_only_the_records_in_its_page)
{
	disks->bad_start = place_of(VICTIM) + 1000;
	disks->bad_end = disks->bad_start + 1;

	struct streamfs_reader *reader = model_open_reader(&disks->location);
	size_t missed = count_missed(reader);

	ck_assert_int_eq(read_record(reader, VICTIM), -EBADMSG);
	ck_assert(missed >= 1 && missed <= 3);
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(damaged_metadata_loses_nothing_and_is_repaired)
{
	const uint64_t places[] = {
		LAYOUT_LABEL_OFFSET(0), LAYOUT_LABEL_OFFSET(1), LAYOUT_ROOT_OFFSET(0),
		LAYOUT_ROOT_OFFSET(1),	map_sector_of(VICTIM),	block_of(VICTIM),
	};
	uint64_t records = check(false, NULL).records;

	disks->bytes[0][places[_i] + 9] ^= 0x10;
	model_verify(&model, &disks->location);

	struct streamfs_check_result found = check(false, NULL);

	ck_assert_uint_eq(found.damaged_metadata, 1);
	ck_assert_uint_eq(found.repaired_metadata + found.lost_ranges, 0);
	ck_assert_uint_eq(check(true, NULL).repaired_metadata, 1);
	found = check(false, NULL);
	ck_assert_uint_eq(found.damaged_metadata + found.lost_ranges, 0);
	model_verify(&model, &disks->location);
	/* Repairing must not make room for packets that never come. */
	ck_assert_uint_eq(found.records, records);
}
END_TEST

START_TEST(a_writer_goes_on_over_a_damaged_root_lease_and_map)
{
	uint64_t seed = 1;

	memset(disks->bytes[0], 0xa5, 64 << 10);
	memset(disks->bytes[0] + map_page_offset(0), 0xa5, LAYOUT_PAGE);

	struct streamfs_writer *writer = model_open_writer(&disks->location);

	model_fill(&model, writer, stream, 20 * MODEL_BLOCK_SIZE, &seed);
	ck_assert_works(streamfs_writer_close(writer, &error));
	model_verify(&model, &disks->location);
	ck_assert_uint_eq(check(false, NULL).damaged_metadata, 0);
}
END_TEST

START_TEST(a_block_destroyed_with_its_map_entry_is_reported)
{
	memset(disks->bytes[0] + map_sector_of(VICTIM), 0, LAYOUT_SECTOR);
	memset(disks->bytes[0] + block_of(VICTIM), 0, MODEL_BLOCK_SIZE);
	for (int repaired = 0; repaired < 2; repaired++) {
		struct streamfs_reader *reader = model_open_reader(&disks->location);

		ck_assert_uint_eq(count_missed(reader), MODEL_BLOCK_SIZE / LENGTH);
		ck_assert_int_eq(read_record(reader, VICTIM), -EBADMSG);
		streamfs_reader_close(reader);
		ck_assert_uint_gt(check(true, NULL).lost_ranges, 0);
	}
}
END_TEST

START_TEST(a_map_write_that_the_device_lost_is_found)
{
	uint8_t old[LAYOUT_PAGE];
	uint64_t seed = 1;

	memcpy(old, disks->bytes[0] + map_page_offset(0), sizeof(old));

	struct streamfs_writer *writer = model_open_writer(&disks->location);

	model_fill(&model, writer, stream, 8 * MODEL_BLOCK_SIZE, &seed);
	ck_assert_works(streamfs_writer_close(writer, &error));
	memcpy(disks->bytes[0] + map_page_offset(0), old, sizeof(old));
	ck_assert_uint_eq(check(false, NULL).lost_ranges, 1);
}
END_TEST

START_TEST(volumes_beyond_help_are_refused_and_left_alone)
{
	const char *const expected[] = { "both roots", "both labels", "upgrade" };
	struct streamfs_writer *writer;
	struct error error;

	label.version += _i == 2;
	for (unsigned int copy = 0; copy < LAYOUT_COPIES; copy++) {
		layout_encode_label(&label, disks->bytes[0] + LAYOUT_LABEL_OFFSET(copy));
		disks->bytes[0][LAYOUT_ROOT_OFFSET(copy) + 20] ^= _i == 0;
		disks->bytes[0][LAYOUT_LABEL_OFFSET(copy) + 20] ^= _i == 1;
	}
	volatile_disks_start_log(disks);
	ck_assert_int_lt(streamfs_writer_open(&disks->location, NULL, &writer, &error), 0);
	ck_assert_ptr_nonnull(strstr(error.message, expected[_i]));
	ck_assert_int_eq(
		streamfs_format(&disks->location, &(struct streamfs_format_options){ 0 }, NULL),
		-EEXIST);
	for (size_t i = 0; i < disks->event_count; i++)
		ck_assert(disks->events[i].offset == LAYOUT_DOOR_OFFSET ||
			  disks->events[i].offset == LAYOUT_LEASE_OFFSET);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("streamfs damage");
	TCase *tests = tcase_create("damage");

	tcase_add_checked_fixture(tests, start, finish);
	tcase_add_test(tests, stale_and_forged_handles_are_refused);
	tcase_add_test(tests, handles_of_an_earlier_volume_are_refused);
	tcase_add_loop_test(tests, damage_to_a_record_costs_that_record_alone, 0, 3);
	tcase_add_test(tests, an_unreadable_sector_costs_only_the_records_in_its_page);
	tcase_add_loop_test(tests, damaged_metadata_loses_nothing_and_is_repaired, 0, 6);
	tcase_add_test(tests, a_writer_goes_on_over_a_damaged_root_lease_and_map);
	tcase_add_test(tests, a_block_destroyed_with_its_map_entry_is_reported);
	tcase_add_test(tests, a_map_write_that_the_device_lost_is_found);
	tcase_add_loop_test(tests, volumes_beyond_help_are_refused_and_left_alone, 0, 3);
	suite_add_tcase(suite, tests);
	return suite;
}
