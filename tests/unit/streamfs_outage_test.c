/* Devices that go away or fall behind, and rival writers on devices that no lock protects. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/reader.h"
#include "tests/support/random.h"
#include "tests/support/streamfs_model.h"
#include "tests/support/volatile_disks.h"

#define BUFFER_BLOCKS 16U
#define READ_SHARE 20
#define LENGTH 4000U

static struct volatile_disks *disks;
static struct streamfs_writer *writer;
static struct model model;
static uint32_t stream;

static void start(void)
{
	struct streamfs_writer_options options = { BUFFER_BLOCKS * MODEL_BLOCK_SIZE, 50, true,
						   READ_SHARE };

	disks = volatile_disks_new(2, MODEL_DEVICE_SIZE(256));
	disks->lock = DEVICE_UNLOCKED;
	model_format(&disks->location);
	volatile_disks_start_log(disks);
	ck_assert_works(streamfs_writer_open(&disks->location, &options, &writer, &error));
	stream = model_add_stream(writer, "a", 0);
}

static void finish(void)
{
	ck_assert_works(streamfs_writer_close(writer, &error));
	volatile_disks_free(disks);
	model_clear(&model);
}

static struct streamfs_writer_status status(void)
{
	struct streamfs_writer_status found;

	streamfs_writer_status(writer, &found);
	return found;
}

/* Returns how many records went in before the buffer was full. */
static size_t append_at_most(size_t count)
{
	for (size_t done = 0; done < count; done++) {
		int result = model_append(&model, writer, stream, 0, LENGTH);

		if (result == -ENOBUFS)
			return done;
		if (result)
			ck_abort_msg("appending gave %d", result);
	}
	return count;
}

START_TEST(writes_that_a_lost_device_forgot_are_sent_again)
{
	uint64_t seed = 1;

	for (int outage = 0; outage < 8; outage++) {
		for (uint64_t left = 100 + random_below(&seed, 400); left; sched_yield())
			left -= append_at_most(left);
		volatile_disks_leave(disks);
		append_at_most(random_below(&seed, 30) + 1);
		volatile_disks_return(disks);
	}
	ck_assert_works(streamfs_sync(writer, -1, &error));
	model_verify(&model, &disks->location);
	ck_assert_uint_gt(status().outages, 0);
}
END_TEST

START_TEST(an_outage_is_buffered_up_to_the_set_size)
{
	struct streamfs_reader *reader;
	uint8_t byte;

	ck_assert_works(streamfs_sync(writer, -1, &error));
	volatile_disks_leave(disks);

	size_t taken = append_at_most(1000);

	ck_assert_uint_ge(taken, BUFFER_BLOCKS * (MODEL_BLOCK_SIZE / LENGTH));
	ck_assert_uint_le(status().buffered_bytes, (BUFFER_BLOCKS + 1) * MODEL_BLOCK_SIZE);
	while (status().online)
		poll(NULL, 0, 5);
	ck_assert_int_eq(streamfs_sync(writer, 10, NULL), -ETIMEDOUT);
	ck_assert_works(streamfs_reader_attach(writer, &reader, &error));
	ck_assert_works(streamfs_read(reader, model.records[0].handle, 0, 1, &byte, &error));
	streamfs_reader_close(reader);
	volatile_disks_return(disks);
	ck_assert_works(streamfs_sync(writer, -1, &error));
	model_verify(&model, &disks->location);
}
END_TEST

START_TEST(turns_take_their_share_of_the_time)
{
	ck_assert_uint_eq(pace_next_turn(7, 7 + 10 * NS_PER_MS, 25), 7 + 40 * NS_PER_MS);
	ck_assert_uint_eq(pace_next_turn(7, 7 + 90 * NS_PER_MS, 2), 7 + NS_PER_SECOND);
	ck_assert_uint_eq(pace_next_turn(7, 8, 0), 7 + NS_PER_SECOND);
	ck_assert_int_eq(pace_turn_kind(CONGESTION_FULL, 100, 0), TURN_FREE);
	ck_assert_int_eq(pace_turn_kind(CONGESTION_FULL, 99, 0), TURN_PACED);
}
END_TEST

START_TEST(reads_wait_while_a_live_writer_is_behind)
{
	ck_assert_int_eq(writer_await_turn(writer, PACE_GRACE_NS), TURN_FREE);
	disks->write_delay_ms = 200;
	while (writer_await_turn(writer, 0) != TURN_IN_GRACE)
		append_at_most(1);
	while (writer_await_turn(writer, PACE_GRACE_NS) != TURN_PACED)
		append_at_most(1);

	uint64_t start = clock_monotonic_ns() - 10 * NS_PER_MS;

	writer_end_paced_turn(writer, start);
	while (writer_await_turn(writer, 0) != TURN_PACED)
		append_at_most(1000);
	ck_assert_uint_ge(clock_monotonic_ns() - start, 10 * NS_PER_MS * 100 / READ_SHARE);
	disks->write_delay_ms = 0;
	ck_assert_works(streamfs_sync(writer, -1, &error));
	ck_assert_int_eq(writer_await_turn(writer, PACE_GRACE_NS), TURN_FREE);
}
END_TEST

START_TEST(a_reader_in_another_process_waits_as_well)
{
	struct model kept = { 0 };

	ck_assert_works(model_append(&kept, writer, model_add_stream(writer, "kept", 1), 0, 1));
	ck_assert_works(streamfs_sync(writer, -1, &error));

	struct streamfs_reader *reader = model_open_reader(&disks->location);
	uint8_t byte;

	disks->write_delay_ms = 20;
	while (!reader->next_turn_ns) {
		append_at_most(1000);
		ck_assert_works(streamfs_reader_refresh(reader, &error));
		ck_assert_works(streamfs_read(reader, kept.records[0].handle, 0, 1, &byte, &error));
		poll(NULL, 0, 10);
	}
	ck_assert_uint_eq(reader->latest.read_share, READ_SHARE);

	uint64_t due = reader->next_turn_ns = clock_monotonic_ns() + 50 * NS_PER_MS;

	ck_assert_works(streamfs_read(reader, kept.records[0].handle, 0, 1, &byte, &error));
	ck_assert_uint_ge(clock_monotonic_ns(), due);
	ck_assert_works(streamfs_reader_refresh(reader, &error));
	disks->write_delay_ms = 0;
	while (reader->root.congested) {
		poll(NULL, 0, 10);
		ck_assert_works(streamfs_reader_refresh(reader, &error));
	}
	streamfs_reader_close(reader);
	model_clear(&kept);
}
END_TEST

static struct layout_lease foreign_lease(uint64_t heartbeat)
{
	return (struct layout_lease){ .writer = 77,
				      .heartbeat = heartbeat,
				      .pid = 1,
				      .state = LEASE_HELD,
				      .boot = "another boot",
				      .host = "elsewhere" };
}

static void store_lease(struct volatile_disks *shared, struct layout_lease lease)
{
	struct layout_label label;

	pthread_mutex_lock(&shared->mutex);
	layout_decode_label(shared->bytes[0], LAYOUT_SECTOR, &label);
	layout_encode_lease(&label, &lease, shared->bytes[0] + LAYOUT_LEASE_OFFSET);
	pthread_mutex_unlock(&shared->mutex);
}

static void *beat_from_elsewhere(void *stop)
{
	for (uint64_t beat = 1; !*(atomic_bool *)stop; beat++) {
		store_lease(disks, foreign_lease(beat));
		poll(NULL, 0, 20);
	}
	return NULL;
}

START_TEST(a_writer_on_another_host_is_respected_until_it_falls_silent)
{
	struct streamfs_format_options erase = { .force = true, .block_size = MODEL_BLOCK_SIZE };
	atomic_bool stop = false;
	struct error refusal;
	pthread_t other;

	ck_assert_works(streamfs_writer_close(writer, &error));
	store_lease(disks, foreign_lease(0));
	pthread_create(&other, NULL, beat_from_elsewhere, &stop);
	ck_assert_int_eq(streamfs_writer_open(&disks->location, NULL, &writer, &refusal), -EBUSY);
	ck_assert_ptr_nonnull(strstr(refusal.message, "on elsewhere"));
	ck_assert_int_eq(streamfs_format(&disks->location, &erase, NULL), -EBUSY);
	stop = true;
	pthread_join(other, NULL);

	int64_t started = lease_clock_ms();

	writer = model_open_writer(&disks->location);
	ck_assert_int_ge(lease_clock_ms() - started, LEASE_EXPIRY_MS);
}
END_TEST

START_TEST(a_writer_that_was_replaced_while_cut_off_writes_no_more)
{
	append_at_most(10);
	ck_assert_works(streamfs_sync(writer, -1, &error));
	volatile_disks_leave(disks);

	/* The rival works on a copy, which takes the disks' place before they come back. */
	struct volatile_disks *copy = volatile_disks_cut(disks, 0, 1);
	struct model rival_model = model_prefix(&model, model.count);
	uint64_t seed = 1;

	append_at_most(10);
	store_lease(copy, (struct layout_lease){ .state = LEASE_FREE });

	struct streamfs_writer *rival = model_open_writer(&copy->location);

	model_fill(&rival_model, rival, stream, 5 * MODEL_BLOCK_SIZE, &seed);
	ck_assert_works(streamfs_writer_close(rival, &error));
	for (unsigned int disk = 0; disk < 2; disk++)
		memcpy(disks->bytes[disk], copy->bytes[disk], disks->size);
	volatile_disks_return(disks);
	ck_assert_int_eq(streamfs_writer_close(writer, NULL), -EBUSY);
	writer = NULL;
	model_verify(&rival_model, &disks->location);
	model_clear(&rival_model);
	volatile_disks_free(copy);
}
END_TEST

static void *contend(void *opened)
{
	streamfs_writer_open(&disks->location, NULL, opened, NULL);
	return NULL;
}

START_TEST(of_writers_that_start_together_at_most_one_wins)
{
	enum {
		RIVALS = 6
	};
	struct streamfs_writer *rivals[RIVALS] = { NULL };
	pthread_t threads[RIVALS];
	int winners = 0;

	ck_assert_works(streamfs_writer_close(writer, &error));
	writer = NULL;
	disks->write_delay_ms = 2;
	for (int i = 0; i < RIVALS; i++)
		pthread_create(&threads[i], NULL, contend, &rivals[i]);
	for (int i = 0; i < RIVALS; i++)
		pthread_join(threads[i], NULL);
	for (int i = 0; i < RIVALS; i++) {
		winners += rivals[i] != NULL;
		ck_assert_works(streamfs_writer_close(rivals[i], &error));
	}
	ck_assert_int_le(winners, 1);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("streamfs outages");
	TCase *tests = tcase_create("outages");

	tcase_add_checked_fixture(tests, start, finish);
	tcase_add_test(tests, writes_that_a_lost_device_forgot_are_sent_again);
	tcase_add_test(tests, an_outage_is_buffered_up_to_the_set_size);
	tcase_add_test(tests, turns_take_their_share_of_the_time);
	tcase_add_test(tests, reads_wait_while_a_live_writer_is_behind);
	tcase_add_test(tests, a_reader_in_another_process_waits_as_well);
	tcase_add_test(tests, a_writer_on_another_host_is_respected_until_it_falls_silent);
	tcase_add_test(tests, a_writer_that_was_replaced_while_cut_off_writes_no_more);
	tcase_add_test(tests, of_writers_that_start_together_at_most_one_wins);
	suite_add_tcase(suite, tests);
	return suite;
}
