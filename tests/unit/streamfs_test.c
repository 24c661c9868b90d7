/* StreamFS on healthy devices: records, retention, streams and layout. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "capture/streamfs/volume.h"
#include "tests/support/random.h"
#include "tests/support/streamfs_model.h"
#include "tests/support/volatile_disks.h"

#define BLOCK ((uint64_t)MODEL_BLOCK_SIZE)

static struct volatile_disks *disks;
static struct streamfs_writer *writer;
static struct model model;
static uint64_t seed;

static void start(unsigned int devices, uint32_t blocks)
{
	disks = volatile_disks_new(devices, MODEL_DEVICE_SIZE(blocks / devices));
	model_format(&disks->location);
	writer = model_open_writer(&disks->location);
	seed = 1;
}

static void finish(void)
{
	ck_assert_works(streamfs_writer_close(writer, &error));
	if (disks)
		volatile_disks_free(disks);
	model_clear(&model);
	writer = NULL;
	disks = NULL;
}

static void append(uint32_t stream, uint64_t bytes)
{
	model_fill(&model, writer, stream, bytes, &seed);
}

static void sync_and_verify(void)
{
	ck_assert_works(streamfs_sync(writer, -1, &error));
	model_verify(&model, &disks->location);
}

static void read_every_handle(struct streamfs_reader *reader)
{
	struct streamfs_part *parts = calloc(model.count, sizeof(*parts));

	for (size_t i = 0; i < model.count; i++) {
		uint32_t length = streamfs_handle_length(model.records[i].handle);
		uint8_t stored[STREAMFS_HANDLE_SIZE];

		streamfs_handle_encode(model.records[i].handle, stored);
		parts[i].handle = streamfs_handle_decode(stored);
		parts[i].offset = random_below(&seed, length);
		parts[i].length = random_below(&seed, length - parts[i].offset + 1);
		parts[i].buffer = malloc(parts[i].length + 1);
	}
	ck_assert_works(streamfs_read_parts(reader, parts, model.count, &error));
	for (size_t i = 0; i < model.count; i++) {
		ck_assert(model_matches(i, parts[i].offset, parts[i].buffer, parts[i].length));
		free(parts[i].buffer);
	}
	free(parts);
}

START_TEST(striped_files_keep_records_and_handles_across_writers)
{
	struct streamfs_location files = { { "one.volume", "two.volume" }, 2, NULL };
	struct streamfs_location swapped = { { "two.volume", "one.volume" }, 2, NULL };
	struct streamfs_location half = { { "two.volume" }, 1, NULL };
	struct streamfs_format_options options = { MODEL_DEVICE_SIZE(64), BLOCK, true };
	struct streamfs_writer *second;
	struct streamfs_reader *reader;

	ck_assert_works(streamfs_format(&files, &options, &error));
	writer = model_open_writer(&files);
	ck_assert_int_eq(streamfs_writer_open(&files, NULL, &second, NULL), -EBUSY);
	ck_assert_int_eq(streamfs_format(&files, &options, NULL), -EBUSY);

	uint32_t stream = model_add_stream(writer, "a", 0);

	append(stream, 20 * BLOCK);
	ck_assert_works(streamfs_writer_close(writer, &error));
	writer = model_open_writer(&swapped);
	append(stream, 20 * BLOCK);
	ck_assert_works(streamfs_sync(writer, -1, &error));
	options.force = false;
	ck_assert_int_ne(streamfs_format(&files, &options, NULL), 0);
	ck_assert_int_eq(streamfs_reader_open(&half, &reader, NULL), -ENXIO);
	model_verify(&model, &files);
	reader = model_open_reader(&swapped);
	read_every_handle(reader);
	streamfs_reader_close(reader);
	unlink(files.paths[0]);
	unlink(files.paths[1]);
}
END_TEST

START_TEST(thirty_two_streams_wrap_ten_times_with_every_guarantee_held)
{
	enum {
		STREAMS = 32,
		BLOCKS = 600,
		LAPS = 10,
		CHECKS_PER_LAP = 2
	};
	uint32_t streams[STREAMS];
	struct streamfs_info info;
	struct streamfs_stream stream;
	struct streamfs_writer_status status;

	start(_i ? 3 : 1, BLOCKS);
	for (unsigned int i = 0; i < STREAMS; i++) {
		char name[16];

		snprintf(name, sizeof(name), "s%u", i);
		streamfs_writer_info(writer, &info);
		/* The last takes all that is left, so the volume is as tight as it can be. */
		streams[i] = model_add_stream(writer, name,
					      i == STREAMS - 1 ? info.unreserved - 4 * BLOCK
							       : i % 8 * 3 * BLOCK);
	}
	streamfs_writer_info(writer, &info);
	ck_assert_uint_eq(info.unreserved, 0);
	for (unsigned int check = 0; check < LAPS * CHECKS_PER_LAP; check++) {
		/* Speeds differ a hundredfold, and halfway the fast streams become the slow. */
		for (uint64_t done = 0; done < info.size / CHECKS_PER_LAP; done += BLOCK) {
			uint64_t rank = random_below(&seed, 1 + random_below(&seed, STREAMS));

			append(streams[check < LAPS ? rank : STREAMS - 1 - rank], BLOCK);
		}
		sync_and_verify();
	}
	streamfs_writer_status(writer, &status);
	ck_assert_uint_gt(status.written_bytes, LAPS * info.size);
	ck_assert_int_eq(streamfs_stream_find(writer, "s15", &stream), 0);
	ck_assert_int_gt(stream.expired_time, 0);
}
END_TEST

START_TEST(a_silent_stream_keeps_its_guarantee_and_no_more)
{
	struct streamfs_usage usage[STREAMFS_LANES];

	start(1, 128);

	uint32_t quiet = model_add_stream(writer, "quiet", 10 * BLOCK);
	uint32_t flood = model_add_stream(writer, "flood", 0);

	append(quiet, 40 * BLOCK);
	append(flood, 500 * BLOCK);
	sync_and_verify();

	struct streamfs_reader *reader = model_open_reader(&disks->location);

	ck_assert_works(streamfs_usage(reader, quiet, usage, &error));
	ck_assert_uint_le(usage[0].blocks + usage[1].blocks, 10 + 4);
	ck_assert_works(streamfs_usage(reader, flood, usage, &error));
	ck_assert_uint_ge(usage[0].blocks + usage[1].blocks, 128 - 14 - 16);
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(streams_come_change_and_go_while_recording)
{
	struct streamfs_stream found;
	struct error refusal;
	uint32_t unused;
	uint8_t byte;

	start(1, 128);

	uint32_t first = model_add_stream(writer, "first", 60 * BLOCK);
	uint32_t other = model_add_stream(writer, "other", 0);

	append(first, 70 * BLOCK);
	ck_assert_int_eq(streamfs_stream_find(writer, "first", &found), 0);
	ck_assert_int_eq(streamfs_stream_add(writer, &found.settings, &unused, NULL), -EEXIST);
	found.settings.guarantee = 128 * BLOCK;
	ck_assert_int_eq(streamfs_stream_change(writer, first, &found.settings, &refusal), -ENOSPC);
	ck_assert_ptr_nonnull(strstr(refusal.message, "ask for at most"));
	found.settings.guarantee = 5 * BLOCK;
	ck_assert_works(streamfs_stream_change(writer, first, &found.settings, &error));
	append(other, 300 * BLOCK);
	ck_assert_int_eq(streamfs_stream_find(writer, "first", &found), 0);
	ck_assert_uint_lt(found.held_bytes, 10 * BLOCK);

	ck_assert_works(streamfs_stream_remove(writer, first, &error));
	ck_assert_int_eq(model_append(&model, writer, first, 0, 10), -ENOENT);

	uint32_t successor = model_add_stream(writer, "first", 60 * BLOCK);

	ck_assert_uint_ne(successor, first);
	append(successor, 3 * BLOCK);
	sync_and_verify();

	struct streamfs_reader *reader = model_open_reader(&disks->location);

	ck_assert_int_eq(streamfs_read(reader, found.lanes[0].last, 0, 1, &byte, NULL), -ESTALE);
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(an_attached_reader_sees_records_before_they_are_committed)
{
	struct streamfs_reader *reader;

	start(1, 512);

	uint32_t stream = model_add_stream(writer, "a", 0);

	ck_assert_works(streamfs_reader_attach(writer, &reader, &error));
	for (int round = 0; round < 30; round++) {
		append(stream, random_below(&seed, 8 * BLOCK) + 1);
		ck_assert_works(streamfs_reader_refresh(reader, &error));
		ck_assert_pstr_eq(model_judge(&model, reader, model.count, NULL), NULL);
		if (round % 7 == 0)
			streamfs_commit(writer);
	}
	read_every_handle(reader);
	ck_assert_uint_gt(streamfs_reader_traffic(reader).buffered_bytes, 0);
	streamfs_reader_close(reader);
}
END_TEST

static void expect_selection(struct streamfs_reader *reader, struct streamfs_selection selection,
			     size_t first)
{
	struct streamfs_cursor *cursor;
	struct streamfs_record record;

	ck_assert_works(streamfs_cursor_open(reader, &selection, &cursor, &error));
	for (size_t i = first; i < model.count && (int64_t)i <= selection.to; i++) {
		if (model.records[i].lane != selection.lane)
			continue;
		if (streamfs_cursor_next(cursor, &record, NULL, NULL) != 1 || record.type != i)
			ck_abort_msg("record %zu is missing", i);
	}
	ck_assert_int_eq(streamfs_cursor_next(cursor, &record, NULL, NULL), 0);
	streamfs_cursor_close(cursor);
}

/* More blocks than a cursor lists at once, and a wrap, so that the map is not in their order. */
START_TEST(cursors_select_by_time_and_resume_on_a_large_volume)
{
	start(1, 10000);

	uint32_t stream = model_add_stream(writer, "a", 0);

	for (int i = 0; i < 12000; i++)
		ck_assert_works(model_append(&model, writer, stream, 0, BLOCK / 2));
	sync_and_verify();

	struct streamfs_reader *reader = model_open_reader(&disks->location);
	struct streamfs_selection minute = { stream, 0, 9990, 10020, .payloads = false };
	struct streamfs_selection rest = {
		stream, 0, INT64_MIN, INT64_MAX, model.records[3000].handle, false
	};

	expect_selection(reader, minute, 9990);
	ck_assert_uint_lt(streamfs_reader_traffic(reader).bytes, 48 << 10);
	expect_selection(reader, rest, 3001);
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(records_overwritten_under_a_reader_are_reported)
{
	struct streamfs_cursor *cursor;
	struct streamfs_record record;
	int64_t accounted = -1;
	int stale = 0;
	int result;

	start(1, 128);

	uint32_t stream = model_add_stream(writer, "a", 0);

	for (int i = 0; i < 300; i++)
		ck_assert_works(model_append(&model, writer, stream, 0, 5000));
	ck_assert_works(streamfs_sync(writer, -1, &error));

	struct streamfs_reader *reader = model_open_reader(&disks->location);
	struct streamfs_selection all = { stream, 0, INT64_MIN, INT64_MAX, .payloads = true };

	ck_assert_works(streamfs_cursor_open(reader, &all, &cursor, &error));
	/* Once with the map already read, and once with the map overwritten too. */
	if (_i) {
		ck_assert_int_eq(streamfs_cursor_next(cursor, &record, NULL, NULL), 1);
		accounted = 0;
	}
	for (int i = 0; i < 200; i++)
		ck_assert_works(model_append(&model, writer, stream, 0, 5000));
	ck_assert_works(streamfs_sync(writer, -1, &error));
	while ((result = streamfs_cursor_next(cursor, &record, NULL, NULL)) != 0) {
		ck_assert(result == 1 || result == -ESTALE);
		ck_assert_int_le(record.min_time, accounted + 1);
		accounted = record.max_time;
		stale += result == -ESTALE;
	}
	ck_assert_int_eq(accounted, 299);
	ck_assert_int_gt(stale, 0);
	ck_assert(!streamfs_expired(reader, model.records[10].handle));
	ck_assert_int_eq(streamfs_read(reader, model.records[10].handle, 0, 1, &stale, NULL),
			 -ESTALE);
	streamfs_cursor_close(cursor);
	streamfs_reader_close(reader);
}
END_TEST

START_TEST(lanes_and_metadata_travel_in_their_classes)
{
	start(1, 128);

	uint32_t stream = model_add_stream(writer, "a", 0);

	for (unsigned int lane = 0; lane < 2; lane++) {
		memset(disks->requests_by_class, 0, sizeof(disks->requests_by_class));
		ck_assert_works(model_append(&model, writer, stream, lane, 100));
		ck_assert_works(streamfs_sync(writer, -1, &error));
		ck_assert_uint_eq(disks->requests_by_class[DSS_SEQUENTIAL], lane == 0);
		ck_assert_uint_eq(disks->requests_by_class[DSS_RANDOM2], lane == 1);
		ck_assert_uint_gt(disks->requests_by_class[VOLUME_METADATA_CLASS], 0);
		ck_assert_uint_eq(disks->requests_by_class[DSS_NONE], 0);
	}
}
END_TEST

START_TEST(record_sizes_are_bounded)
{
	struct streamfs_info info;
	uint8_t byte;

	start(1, 32);

	uint32_t stream = model_add_stream(writer, "a", 0);

	streamfs_writer_info(writer, &info);
	ck_assert_int_eq(model_append(&model, writer, stream, 0, info.max_record + 1), -EMSGSIZE);
	ck_assert_int_eq(model_append(&model, writer, stream, 0, 0), -EINVAL);
	ck_assert_int_eq(model_append(&model, writer, stream, 2, 1), -ENOENT);
	ck_assert_works(model_append(&model, writer, stream, 0, info.max_record));
	ck_assert_works(model_append(&model, writer, stream, 0, 1));
	sync_and_verify();

	struct streamfs_reader *reader = model_open_reader(&disks->location);

	ck_assert_int_eq(streamfs_read(reader, model.records[1].handle, 1, 1, &byte, NULL),
			 -ERANGE);
	streamfs_reader_close(reader);
	for (uint32_t space = 48; space <= 8 * STREAMFS_PIECE_SIZE; space += 16) {
		ck_assert_uint_le(layout_record_size(layout_record_room(space)), space);
		ck_assert_uint_gt(layout_record_size(layout_record_room(space) + 1), space);
	}
}
END_TEST

START_TEST(zones_are_visited_in_turn_and_every_block_has_its_own_place)
{
	struct layout_label label = { .block_size = 1 << 20, .device_count = 2 };

	ck_assert_int_eq(geometry_plan(&label, (3ULL << 30) + (7 << 20)), 0);

	uint32_t region = label.region_blocks;
	uint32_t zone = label.device_blocks / region / 3;
	const uint32_t order[] = { 0, zone, 3 * zone - 1, 1, zone + 1, 3 * zone - 2 };
	bool *taken = calloc(geometry_blocks(&label), sizeof(*taken));

	for (uint32_t i = 0; i < 6; i++)
		ck_assert_uint_eq(geometry_place(&label, 2 * i * region).offset,
				  label.data_offset +
					  (uint64_t)order[i] * region * label.block_size);
	for (uint32_t block = 0; block < geometry_blocks(&label); block++) {
		struct geometry_place place = geometry_place(&label, block);
		uint64_t index =
			(place.offset - label.data_offset) / label.block_size * 2 + place.device;

		if (place.device != block % 2 || index >= geometry_blocks(&label) || taken[index])
			ck_abort_msg("block %u is misplaced", block);
		taken[index] = true;
	}
	free(taken);
}
END_TEST

/* If each record waited for the lease's renewal, this would run out of time. */
START_TEST(a_record_that_opens_a_block_wakes_an_idle_committer)
{
	struct streamfs_writer_options options = { .commit_interval_ms = 10, .live = true };
	struct streamfs_writer_status status;

	disks = volatile_disks_new(1, MODEL_DEVICE_SIZE(512));
	model_format(&disks->location);
	ck_assert_works(streamfs_writer_open(&disks->location, &options, &writer, &error));

	uint32_t stream = model_add_stream(writer, "quiet", 0);

	for (unsigned int i = 0; i < 60; i++) {
		usleep(20000);
		ck_assert_int_eq(model_append(&model, writer, stream, 0, BLOCK * 2 / 3), 0);
		do {
			usleep(1000);
			streamfs_writer_status(writer, &status);
		} while (status.committed_records <= i);
	}
	model_verify(&model, &disks->location);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("streamfs");
	TCase *tests = tcase_create("streamfs");

	tcase_add_checked_fixture(tests, NULL, finish);
	tcase_add_test(tests, striped_files_keep_records_and_handles_across_writers);
	tcase_add_loop_test(tests, thirty_two_streams_wrap_ten_times_with_every_guarantee_held, 0,
			    2);
	tcase_add_test(tests, a_silent_stream_keeps_its_guarantee_and_no_more);
	tcase_add_test(tests, streams_come_change_and_go_while_recording);
	tcase_add_test(tests, an_attached_reader_sees_records_before_they_are_committed);
	tcase_add_test(tests, cursors_select_by_time_and_resume_on_a_large_volume);
	tcase_add_loop_test(tests, records_overwritten_under_a_reader_are_reported, 0, 2);
	tcase_add_test(tests, lanes_and_metadata_travel_in_their_classes);
	tcase_add_test(tests, record_sizes_are_bounded);
	tcase_add_test(tests, zones_are_visited_in_turn_and_every_block_has_its_own_place);
	suite_add_tcase(suite, tests);

	TCase *quiet = tcase_create("quiet");

	tcase_add_checked_fixture(quiet, NULL, finish);
	tcase_set_timeout(quiet, 40);
	tcase_add_test(quiet, a_record_that_opens_a_block_wakes_an_idle_committer);
	suite_add_tcase(suite, quiet);
	return suite;
}
