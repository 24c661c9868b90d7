/*
 * Cuts the power behind every write and flush of a volume's life, and of recovery from such a cut.
 * DSS_LONG=1 tries 100,000 crash points instead of 2,000.
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/layout.h"
#include "tests/support/random.h"
#include "tests/support/streamfs_model.h"
#include "tests/support/volatile_disks.h"

#define BLOCK ((uint64_t)MODEL_BLOCK_SIZE)
#define BLOCKS 48U
#define STEPS 40
#define RECOVERY_EVERY 40

/* One run, with what had been promised durable after each of its device events. */
struct history {
	struct volatile_disks *disks;
	struct model model;
	uint32_t streams[2];
	struct {
		size_t events;
		size_t records;
	} promises[STEPS + 2];
	size_t promise_count;
	uint64_t seed;
};

static size_t crash_points;

static void promise(struct history *history)
{
	history->promises[history->promise_count].events = volatile_disks_events(history->disks);
	history->promises[history->promise_count++].records = history->model.count;
}

static size_t promised(const struct history *history, size_t events)
{
	size_t records = 0;

	for (size_t i = 0; i < history->promise_count && history->promises[i].events <= events; i++)
		records = history->promises[i].records;
	return records;
}

static void fill(struct history *history, struct streamfs_writer *writer, uint32_t stream)
{
	model_fill(&history->model, writer, stream, 1 + random_below(&history->seed, 4 * BLOCK),
		   &history->seed);
}

/* Two laps or more, with syncs, restarts, and a third stream that comes and goes. */
static void live(struct history *history)
{
	struct streamfs_writer *writer = model_open_writer(&history->disks->location);
	uint32_t passing = 0;

	history->streams[0] = model_add_stream(writer, "kept", 8 * BLOCK);
	history->streams[1] = model_add_stream(writer, "surplus", 0);
	for (int step = 0; step < STEPS; step++) {
		uint64_t action = random_below(&history->seed, 16);

		if (passing)
			fill(history, writer, passing);
		fill(history, writer, history->streams[random_below(&history->seed, 4) != 0]);
		if (action < 5) {
			ck_assert_works(streamfs_sync(writer, -1, &error));
			promise(history);
		} else if (action == 5) {
			ck_assert_works(streamfs_writer_close(writer, &error));
			promise(history);
			writer = model_open_writer(&history->disks->location);
		} else if (action == 6 && passing) {
			ck_assert_works(streamfs_stream_remove(writer, passing, &error));
			passing = 0;
		} else if (action == 6) {
			passing = model_add_stream(writer, "passing", 2 * BLOCK);
		}
	}
	ck_assert_works(streamfs_writer_close(writer, &error));
	promise(history);
}

static void record_history(struct history *history, uint64_t seed,
			   bool (*skip_flush)(const struct volatile_disks *, unsigned int))
{
	unsigned int devices = 1 + seed % 2;

	*history = (struct history){
		.disks = volatile_disks_new(devices, MODEL_DEVICE_SIZE(BLOCKS / devices)),
		.seed = seed,
	};
	model_format(&history->disks->location);
	history->disks->skip_flush = skip_flush;
	volatile_disks_start_log(history->disks);
	live(history);
}

static void forget(struct history *history)
{
	volatile_disks_free(history->disks);
	model_clear(&history->model);
}

static const char *judge(const struct history *history, const struct volatile_disks *after,
			 size_t least, size_t *seen)
{
	struct streamfs_reader *reader;
	struct streamfs_stream stream;

	crash_points++;
	if (streamfs_reader_open(&after->location, &reader, NULL))
		return "the volume does not open";

	const char *fault = model_judge(&history->model, reader, least, seen);

	if (!fault && least && streamfs_reader_stream(reader, 1, &stream))
		fault = "a stream is lost";
	streamfs_reader_close(reader);
	return fault;
}

/* The handle of a lost record must not come to name a new one. */
static const char *judge_lost_handles(const struct history *before, size_t seen,
				      const struct volatile_disks *after)
{
	struct streamfs_reader *reader = model_open_reader(&after->location);
	const char *fault = NULL;
	uint8_t bytes[MODEL_BLOCK_SIZE];

	for (size_t i = seen; i < before->model.count && i < seen + 50 && !fault; i++) {
		struct streamfs_handle handle = before->model.records[i].handle;
		uint32_t length = streamfs_handle_length(handle);
		int result = streamfs_read(reader, handle, 0, length, bytes, NULL);

		if (result ? result != -ESTALE : !model_matches(i, 0, bytes, length))
			fault = "a lost record's handle gives something else";
	}
	streamfs_reader_close(reader);
	return fault;
}

/* Records on the disks that a cut left, and cuts the power throughout that as well. */
static const char *recover(const struct history *before, struct volatile_disks *disks, size_t seen)
{
	struct history history = { .disks = disks, .seed = before->seed + seen };
	struct streamfs_check_result checked;

	history.model = model_prefix(&before->model, seen);
	volatile_disks_start_log(disks);
	promise(&history);

	struct streamfs_writer *writer = model_open_writer(&disks->location);

	fill(&history, writer, before->streams[0]);
	fill(&history, writer, before->streams[1]);
	ck_assert_works(streamfs_writer_close(writer, &error));
	promise(&history);
	ck_assert_works(streamfs_check(&disks->location, &(struct streamfs_check_options){ 0 },
				       &checked, &error));

	const char *fault = checked.damaged_metadata || checked.lost_ranges
				    ? "the check finds damage after recovery"
				    : judge_lost_handles(before, seen, disks);

	struct volatile_disks *after = volatile_disks_new(disks->location.count, disks->size);

	for (size_t events = 1; events <= disks->event_count && !fault; events++) {
		volatile_disks_cut_onto(after, disks, events, random_next(&history.seed));
		fault = judge(&history, after, promised(&history, events), NULL);
	}
	volatile_disks_free(after);
	model_clear(&history.model);
	return fault;
}

static const char *cut_everywhere(struct history *history, bool with_recovery, size_t *events)
{
	struct volatile_disks *after =
		volatile_disks_new(history->disks->location.count, history->disks->size);
	const char *fault = NULL;

	for (*events = 0; *events <= history->disks->event_count; ++*events) {
		size_t seen = 0;

		volatile_disks_cut_onto(after, history->disks, *events,
					random_next(&history->seed));
		fault = judge(history, after, promised(history, *events), &seen);
		if (!fault && seen && with_recovery && *events % RECOVERY_EVERY == 0)
			fault = recover(history, after, seen);
		if (fault)
			break;
	}
	volatile_disks_free(after);
	return fault;
}

START_TEST(what_was_committed_survives_a_cut_at_every_write_and_flush)
{
	size_t wanted = getenv("DSS_LONG") ? 100000 : 2000;

	for (uint64_t seed = 0; crash_points < wanted || seed < 2; seed++) {
		struct history history;
		size_t events;

		record_history(&history, seed, NULL);

		const char *fault = cut_everywhere(&history, true, &events);

		ck_assert_msg(!fault, "seed %d, cut after event %zu: %s", (int)seed, events, fault);
		forget(&history);
	}
	printf("%zu crash points\n", crash_points);
}
END_TEST

static bool follows_root(const struct volatile_disks *disks, unsigned int disk)
{
	const struct disk_event *last =
		disks->event_count ? &disks->events[disks->event_count - 1] : NULL;

	return disk == 0 && last &&
	       (last->offset == LAYOUT_ROOT_OFFSET(0) || last->offset == LAYOUT_ROOT_OFFSET(1));
}

static bool precedes_root(const struct volatile_disks *disks, unsigned int disk)
{
	return disk == 0 && !follows_root(disks, disk);
}

static bool is_second_disk(const struct volatile_disks *disks, unsigned int disk)
{
	(void)disks;
	return disk == 1;
}

START_TEST(removing_any_flush_of_a_commit_is_noticed)
{
	bool (*const removed[])(const struct volatile_disks *,
				unsigned int) = { follows_root, precedes_root, is_second_disk };
	struct history history;
	size_t events;

	record_history(&history, 1, removed[_i]);
	ck_assert_ptr_nonnull(cut_everywhere(&history, false, &events));
	forget(&history);
}
END_TEST

/* Returns whether the disks hold a volume. */
static bool is_old_or_new(const struct history *history, const struct volatile_disks *after)
{
	struct streamfs_reader *reader;
	struct streamfs_stream stream;
	int result = streamfs_reader_open(&after->location, &reader, NULL);

	if (result) {
		ck_assert_msg(result == -ENODATA || result == -EXDEV, "opening gave %d", result);
		return false;
	}
	if (streamfs_reader_stream(reader, 0, &stream) == 0)
		model_verify(&history->model, &after->location);
	streamfs_reader_close(reader);
	return true;
}

START_TEST(a_cut_while_formatting_leaves_the_old_volume_the_new_one_or_none)
{
	struct history history;

	record_history(&history, _i % 2, NULL);
	for (unsigned int disk = 0; _i >= 2 && disk < history.disks->location.count; disk++)
		memset(history.disks->bytes[disk], 0, history.disks->size);
	volatile_disks_start_log(history.disks);
	model_format(&history.disks->location);
	for (size_t i = 0; i < 4 * (history.disks->event_count + 1); i++) {
		struct volatile_disks *after = volatile_disks_cut(history.disks, i / 4, i);

		ck_assert(is_old_or_new(&history, after) || i / 4 < history.disks->event_count);
		model_format(&after->location);
		volatile_disks_free(after);
	}
	forget(&history);
}
END_TEST

START_TEST(the_timer_commits_a_lone_record_without_being_asked)
{
	struct volatile_disks *disks = volatile_disks_new(1, MODEL_DEVICE_SIZE(BLOCKS));
	struct streamfs_writer_options options = { .commit_interval_ms = 20, .live = true };
	struct streamfs_writer_status status = { 0 };
	struct streamfs_writer *writer;
	struct model model = { 0 };

	model_format(&disks->location);
	volatile_disks_start_log(disks);
	ck_assert_works(streamfs_writer_open(&disks->location, &options, &writer, &error));
	ck_assert_works(model_append(&model, writer, model_add_stream(writer, "a", 0), 0, 60));
	while (!status.committed_records) {
		poll(NULL, 0, 5);
		streamfs_writer_status(writer, &status);
	}

	size_t events = volatile_disks_events(disks);

	ck_assert_works(streamfs_writer_close(writer, &error));

	struct volatile_disks *after = volatile_disks_cut(disks, events, 1);

	model_verify(&model, &after->location);
	volatile_disks_free(after);
	volatile_disks_free(disks);
	model_clear(&model);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("streamfs power loss");
	TCase *tests = tcase_create("power");

	if (getenv("DSS_LONG"))
		tcase_set_timeout(tests, 3600);
	tcase_add_test(tests, what_was_committed_survives_a_cut_at_every_write_and_flush);
	tcase_add_loop_test(tests, removing_any_flush_of_a_commit_is_noticed, 0, 3);
	tcase_add_loop_test(tests, a_cut_while_formatting_leaves_the_old_volume_the_new_one_or_none,
			    0, 4);
	tcase_add_test(tests, the_timer_commits_a_lone_record_without_being_asked);
	suite_add_tcase(suite, tests);
	return suite;
}
