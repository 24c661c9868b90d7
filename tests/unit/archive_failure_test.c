/* No answer is silently short: overwriting, outages, power cuts and damage. */
#include <errno.h>

#include "capture/check/check.h"
#include "capture/index/format.h"
#include "common/macros.h"
#include "tests/support/archive_model.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

static size_t held_packets(struct archive *archive)
{
	json_t *answer = model_ask_count(archive, NULL);
	size_t packets = number_at(answer, "packets");

	json_decref(answer);
	return packets;
}

static void expect_range(struct model *model, struct archive *archive, size_t first, size_t end,
			 int queries)
{
	struct archive_query query;
	char text[MODEL_TEXT_SIZE];

	archive_query_init(&query);
	model_expect(model, archive, &query, first, end);
	while (queries--) {
		model_random_query(model, &query, text);
		query.streams = NULL;
		model_expect(model, archive, &query, first, end);
	}
}

/* Returns the packets that the check finds lost, having compared its word for the first index. */
static json_int_t run_check(const struct streamfs_location *location, bool repair,
			    const char *state)
{
	struct error error;
	json_t *findings, *loss;
	json_int_t lost = 0;
	size_t i;

	ck_assert_msg(!archive_check(location, &(struct archive_check_options){ .repair = repair },
				     &findings, &error),
		      "%s", error.message);

	const json_t *stream = json_array_get(json_object_get(findings, "streams"), 0);
	const char *found = stream ? json_string_value(json_object_get(stream, "index")) : "sound";

	ck_assert_msg(strstr(state, found), "%s", json_dumps(findings, 0));
	json_array_foreach(json_object_get(findings, "lost"), i, loss)
		lost += MAX(number_at(loss, "packets"), 1);
	ck_assert(json_is_true(json_object_get(findings, "sound")) ==
		  (!lost && strcmp(found, "damaged") != 0));
	json_decref(findings);
	return lost;
}

static json_int_t packets_in_gaps(const json_t *report, const char *cause)
{
	json_int_t packets = 0;
	const json_t *gap;
	size_t i;

	json_array_foreach(json_object_get(report, "gaps"), i, gap) {
		ck_assert_str_eq(json_string_value(json_object_get(gap, "cause")), cause);
		packets += number_at(gap, "packets");
	}
	return packets;
}

START_TEST(a_wrapped_volume_holds_the_newest_packets)
{
	struct model *model = model_new(1, 4 << 20, TRAFFIC_FLOWS);

	for (int session = 0; session < 5; session++) {
		model_open_writer(model, false);
		for (int segment = 0; segment < 4; segment++) {
			model_record(model, 0, 3000);
			model_close_feed(model, 0);
		}
		model_close_writer(model);

		struct archive *archive = model_open_archive(model);
		size_t held = held_packets(archive);

		ck_assert_uint_gt(held, 8000);
		ck_assert(session < 2 || held < model_count(model));
		expect_range(model, archive, model_count(model) - held, model_count(model), 6);
		archive_close(archive);
	}
	ck_assert_int_eq(run_check(&model->disks->location, false, "sound"), 0);
	model_free(model);
}
END_TEST

START_TEST(packets_overwritten_during_a_query_are_a_gap)
{
	struct model *model = model_new(2, 4 << 20, TRAFFIC_FLOWS);
	struct archive_cursor *cursor;
	struct archive_query query;
	struct archive *archive;
	struct packet packet;
	size_t found = 0;

	model_open_writer(model, false);
	for (int segment = 0; segment < 3; segment++) {
		model_record(model, 0, 4000);
		model_close_feed(model, 0);
	}
	model_close_writer(model);
	archive = model_open_archive(model);
	archive_query_init(&query);
	query.no_index = _i;
	ck_assert(!archive_search(archive, &query, &cursor, NULL));
	ck_assert_int_eq(archive_cursor_next(cursor, &packet, NULL, NULL), 1);
	model_open_writer(model, false);
	model_record(model, 0, 40000);
	model_close_writer(model);
	while (archive_cursor_next(cursor, &packet, NULL, NULL) > 0 &&
	       packet.time == model_packet(model, found + 1).time)
		found++;

	json_t *report = archive_cursor_report(cursor);

	ck_assert_uint_lt(found, 4000);
	ck_assert(json_is_false(json_object_get(report, "complete")));
	ck_assert_uint_gt(json_array_size(json_object_get(report, "gaps")), 0);
	packets_in_gaps(report, "overwritten");
	json_decref(report);
	archive_cursor_close(cursor);
	archive_close(archive);
	model_free(model);
}
END_TEST

static void expect_gap_of(struct archive *archive, size_t packets)
{
	/* No signature has this host, and the gap must be told all the same. */
	json_t *answer = model_ask_count(archive, "host 10.99.99.99");

	ck_assert_int_eq(packets_in_gaps(json_object_get(answer, "report"), "buffer"), packets);
	json_decref(answer);
}

START_TEST(an_outage_leaves_a_gap_that_every_query_reports)
{
	struct model *model = model_new(3, 32 << 20, TRAFFIC_FLOWS);
	struct archive *archive;
	size_t refused;

	model_open_writer(model, true);
	archive = model_open_archive(model);
	refused = model_record(model, 0, 1000);
	ck_assert(!streamfs_sync(archive_writer_volume(model->writer), -1, NULL));
	volatile_disks_leave(model->disks);
	refused += model_record(model, 0, 30000);
	ck_assert_uint_gt(refused, 0);
	volatile_disks_return(model->disks);
	ck_assert(!streamfs_sync(archive_writer_volume(model->writer), -1, NULL));
	refused += model_record(model, 0, 1000);
	expect_gap_of(archive, refused);
	archive_close(archive);
	model_close_writer(model);

	archive = model_open_archive(model);
	expect_gap_of(archive, refused);
	expect_range(model, archive, 0, model_count(model), 4);
	archive_close(archive);
	model_free(model);
}
END_TEST

static void expect_after_cut(struct model *model, size_t events, size_t committed)
{
	struct volatile_disks *disks = volatile_disks_cut(model->disks, events, events);
	struct archive *archive;
	size_t held;

	ck_assert(!archive_open(&disks->location, &archive, NULL));
	held = held_packets(archive);
	ck_assert_uint_ge(held, committed);
	expect_range(model, archive, 0, held, 1);
	ck_assert_int_eq(run_check(&disks->location, true, "sound completed"), 0);
	ck_assert_int_eq(run_check(&disks->location, false, "sound"), 0);
	expect_range(model, archive, 0, held, 1);
	archive_close(archive);
	volatile_disks_free(disks);
}

START_TEST(after_a_power_cut_the_index_agrees_or_is_rebuilt)
{
	enum {
		COMMITS = 12,
		PACKETS = 250
	};
	struct model *model = model_new(4 + _i, 3 << 20, TRAFFIC_FLOWS);
	size_t committed_at[COMMITS];
	size_t commits = 0;

	volatile_disks_start_log(model->disks);
	for (int i = 0; i < COMMITS; i++) {
		if (!model->writer)
			model_open_writer(model, false);
		model_record(model, 0, PACKETS);
		model_close_feed(model, 0);
		ck_assert(!streamfs_sync(archive_writer_volume(model->writer), -1, NULL));
		committed_at[i] = volatile_disks_events(model->disks);
		if (i % 4 == 3)
			model_close_writer(model);
	}
	for (size_t events = 0; events <= volatile_disks_events(model->disks); events++) {
		while (commits < COMMITS && committed_at[commits] <= events)
			commits++;
		expect_after_cut(model, events, commits * PACKETS);
	}
	model_free(model);
}
END_TEST

/* Flips a byte in the first record of this type, or in the last if it is a catalog. */
static void damage_record(struct model *model, unsigned int lane, enum record_type type)
{
	struct streamfs_selection all = {
		.lane = lane, .from = INT64_MIN, .to = INT64_MAX, .payloads = true
	};
	struct streamfs_reader *reader;
	struct streamfs_cursor *cursor;
	struct streamfs_stream stream;
	struct streamfs_record record;
	const void *payload;
	uint8_t *place = NULL;

	ck_assert(!streamfs_reader_open(&model->disks->location, &reader, NULL));
	ck_assert(!streamfs_reader_stream(reader, 0, &stream));
	all.stream = stream.id;
	ck_assert(!streamfs_cursor_open(reader, &all, &cursor, NULL));
	while (streamfs_cursor_next(cursor, &record, &payload, NULL) > 0)
		if (record.type == type && (!place || type == RECORD_CATALOG))
			place = memmem(model->disks->bytes[0], model->disks->size, payload,
				       record.length);
	ck_assert_ptr_nonnull(place);
	place[20] ^= 1;
	streamfs_cursor_close(cursor);
	streamfs_reader_close(reader);
}

static struct model *record_sessions(int sessions, size_t packets)
{
	struct model *model = model_new(9, 8 << 20, TRAFFIC_FLOWS);

	model->clock_steps = true;
	while (sessions--) {
		model_open_writer(model, false);
		model_record(model, 0, packets);
		model_close_writer(model);
	}
	return model;
}

START_TEST(a_damaged_index_costs_no_packet_and_is_rebuilt)
{
	struct model *model = record_sessions(3, 1500);
	struct archive *archive = model_open_archive(model);

	damage_record(model, LANE_INDEX, _i);
	expect_range(model, archive, 0, model_count(model), 15);
	ck_assert_int_eq(run_check(&model->disks->location, false, "damaged"), 0);
	ck_assert_int_eq(run_check(&model->disks->location, true, "rebuilt"), 0);
	ck_assert_int_eq(run_check(&model->disks->location, false, "sound"), 0);
	expect_range(model, archive, 0, model_count(model), 5);
	archive_close(archive);
	model_free(model);
}
END_TEST

START_TEST(damaged_packets_are_counted_and_reported)
{
	struct model *model = record_sessions(2, 1500);
	struct archive *archive = model_open_archive(model);
	struct archive_stream_change rebuild = { .action = STREAM_REINDEX, .name = "left" };
	json_int_t lost;

	damage_record(model, LANE_DATA, RECORD_CHUNK);
	lost = run_check(&model->disks->location, true, "sound");
	ck_assert_int_gt(lost, 1);
	for (int rebuilt = 0; rebuilt < 2; rebuilt++) {
		json_t *answer = model_ask_count(archive, "portrange 0-65535 or not port 1");
		const json_t *report = json_object_get(answer, "report");

		ck_assert_int_eq(number_at(answer, "packets"), model_count(model) - lost);
		ck_assert(json_is_false(json_object_get(report, "complete")));
		ck_assert_int_eq(packets_in_gaps(report, "damaged"), rebuilt ? 0 : lost);
		json_decref(answer);
		ck_assert(!archive_change_stream(archive, &rebuild, NULL));
	}
	ck_assert_int_gt(run_check(&model->disks->location, false, "sound"), 0);
	archive_close(archive);
	model_free(model);
}
END_TEST

START_TEST(many_short_sessions_fold_into_catalogs)
{
	struct model *model = record_sessions(70, 40);
	struct archive *archive = model_open_archive(model);
	struct streamfs_reader *reader;
	struct streamfs_stream stream;
	struct stream_note note;

	model_expect_random(model, archive, 30);
	ck_assert_int_eq(run_check(&model->disks->location, false, "sound"), 0);
	ck_assert(!streamfs_reader_open(&model->disks->location, &reader, NULL));
	ck_assert(!streamfs_reader_stream(reader, 0, &stream));
	memcpy(&note, stream.settings.note, sizeof(note));
	ck_assert_uint_lt(streamfs_handle_length(note.catalog), 10 * sizeof(struct index_entry));
	streamfs_reader_close(reader);
	archive_close(archive);
	model_free(model);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("archive failures");
	TCase *tests = tcase_create("failures");

	tcase_add_test(tests, a_wrapped_volume_holds_the_newest_packets);
	tcase_add_loop_test(tests, packets_overwritten_during_a_query_are_a_gap, 0, 2);
	tcase_add_test(tests, an_outage_leaves_a_gap_that_every_query_reports);
	tcase_add_loop_test(tests, after_a_power_cut_the_index_agrees_or_is_rebuilt, 0,
			    getenv("DSS_LONG") ? 50 : 1);
	tcase_add_loop_test(tests, a_damaged_index_costs_no_packet_and_is_rebuilt, RECORD_SEGMENT,
			    RECORD_CATALOG + 1);
	tcase_add_test(tests, damaged_packets_are_counted_and_reported);
	tcase_add_test(tests, many_short_sessions_fold_into_catalogs);
	suite_add_tcase(suite, tests);
	return suite;
}
