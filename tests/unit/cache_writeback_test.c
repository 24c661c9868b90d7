/* Failed flushes, bad sectors, hung disks, and the bounds on dirty data. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/disk/extents.h"
#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define CAPACITY 256
#define DISK_BLOCKS 4096

static struct rig rig;
static struct io_queue_operations operations;
static void (*start_on_sim)(struct io_queue *queue, struct io *io);
/* The next flush and the next write of disk 0, if they are to be held back. */
static struct hold {
	bool wanted;
	struct io *io;
} held_flush, held_write;

static void start_or_hold(struct io_queue *queue, struct io *io)
{
	struct hold *hold = io->operation == IO_FLUSH ? &held_flush : &held_write;

	if (hold->wanted && sim_disk_of(rig.sim, io) == rig_disk(&rig, 0) &&
	    (io->operation == IO_FLUSH || io->operation == IO_WRITE))
		*hold = (struct hold){ false, io };
	else
		start_on_sim(queue, io);
}

static void set(const char *key, const char *value)
{
	ck_assert_int_eq(rig_set(&rig, key, value), 0);
}

static void pass(uint64_t seconds)
{
	rig_idle(&rig, seconds * NS_PER_SECOND);
}

static void set_up(void)
{
	rig_create(&rig, 1, DISK_BLOCKS * BLOCK, DISK_BLOCKS * BLOCK);
	operations = *rig.sim->queue.operations;
	start_on_sim = operations.start;
	operations.start = start_or_hold;
	rig.sim->queue.operations = &operations;
	held_flush = held_write = (struct hold){ 0 };
	ck_assert_int_eq(rig_format(&rig, CAPACITY, 128, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	set("policy", "paper");
	pass(5);
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static void put(int volume, uint64_t first, uint64_t count, int io_class, int value)
{
	ck_assert_int_eq(rig_write(&rig, volume, first * BLOCK, count * BLOCK, io_class, value), 0);
}

static void scatter(int volume, uint64_t count)
{
	for (uint64_t i = 0; i < count; i++)
		put(volume, 10 + 2 * i, 1, CLASS_TEMP, 1);
}

static uint64_t dirty(int volume)
{
	return rig_volume_stats(&rig, volume).dirty_blocks;
}

/* The disk resets: what it had not made durable is gone, and it says so once. */
static void fail_held_flush(void)
{
	struct sim_disk *disk = rig_disk(&rig, 0);
	struct volatile_write *next;

	ck_assert_ptr_nonnull(held_flush.io);
	for (struct volatile_write *write = TAILQ_FIRST(&disk->writes); write; write = next) {
		next = TAILQ_NEXT(write, link);
		free(write->bytes);
		free(write);
	}
	TAILQ_INIT(&disk->writes);
	image_destroy(&disk->current);
	disk->current = (struct image){ 0 };
	image_copy(&disk->current, &disk->durable);
	io_complete(held_flush.io, -EIO);
}

static void hold_a_cleaners_flush(void)
{
	set("idle_clean", "1s");
	put(0, 1000, 1, CLASS_TEMP, 1);
	pass(3);
	held_flush.wanted = true;
	put(0, 1002, 1, CLASS_TEMP, 1);
	pass(2);
}

START_TEST(blocks_cleaned_during_a_failed_flush_stay_dirty)
{
	hold_a_cleaners_flush();
	held_write.wanted = _i;
	put(0, 1004, 1, CLASS_TEMP, 2);
	pass(2);
	fail_held_flush();
	/* The disk took this one before its reset, and answers after it. */
	if (_i)
		io_complete(held_write.io, 0);
	pass(10);
	ck_assert_uint_eq(dirty(0), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 1002 * BLOCK, BLOCK), 1);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 1004 * BLOCK, BLOCK), 2);
}
END_TEST

START_TEST(a_durable_write_behind_a_failed_flush_fails)
{
	struct cache_request write = { CACHE_WRITE,
				       .offset = 1004 * BLOCK,
				       .length = BLOCK,
				       .durable = true,
				       .io_class = CLASS_SEQUENTIAL,
				       .buffer = memset(io_allocate(BLOCK), 2, BLOCK) };

	hold_a_cleaners_flush();
	rig_submit(&rig, 0, &write);
	pass(1);
	fail_held_flush();
	ck_assert_int_eq(rig_await(&rig, &write), -EIO);
	ck_assert_int_eq(rig_request(&rig, 0, write), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	free(write.buffer);
}
END_TEST

START_TEST(no_sync_succeeds_over_lost_writes)
{
	hold_a_cleaners_flush();
	set("mode", _i % 2 ? "writethrough" : "writeback");
	put(0, 1004, 2, _i % 2 ? CLASS_TEMP : CLASS_SEQUENTIAL, 2);
	fail_held_flush();
	for (int retry = 0; retry < 3; retry++)
		ck_assert_int_eq(rig_sync(&rig, 0), -ENOTRECOVERABLE);
	ck_assert_int_eq(rig_read(&rig, 0, 1004 * BLOCK, BLOCK, CLASS_TEMP), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -ENOTRECOVERABLE);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, false), -ENOTRECOVERABLE);
	ck_assert_int_eq(rig_sync(&rig, 1), 0);
	put(0, 1004, 1, CLASS_TEMP, 2);
	ck_assert_int_eq(rig_sync(&rig, 0), -ENOTRECOVERABLE);
	if (_i < 2)
		put(0, 1005, 1, CLASS_SEQUENTIAL, 2);
	else
		ck_assert_int_eq(
			rig_job(&rig, _i == 2 ? CACHE_JOB_SCRUB : CACHE_JOB_DETACH, 0, true), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
}
END_TEST

START_TEST(a_loss_that_no_host_has_heard_of_outlives_the_process)
{
	hold_a_cleaners_flush();
	put(0, 1004, 1, CLASS_SEQUENTIAL, 2);
	fail_held_flush();
	for (int start = 0; start < 2; start++) {
		pass(1);
		rig_crash(&rig, SIM_KILL);
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_int_eq(rig_sync(&rig, 0), start ? 0 : -ENOTRECOVERABLE);
	}
}
END_TEST

START_TEST(an_unwritable_sector_keeps_only_its_own_block_dirty)
{
	put(0, 1000, 100, CLASS_TEMP, 1);
	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .write = -EIO, .from = 1050 * BLOCK, .to = 1050 * BLOCK + 1 };
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -EIO);
	ck_assert_uint_eq(dirty(0), 1);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).unwritable_blocks, 1);
	scatter(0, 400);
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_TEMP].bypasses, 0);
	rig_disk(&rig, 0)->faults.write = 0;
	pass(10);
	ck_assert_int_eq(rig_volume_stats(&rig, 0).disk_error, 0);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 1000 * BLOCK, 100 * BLOCK), 1);
}
END_TEST

START_TEST(an_unreadable_sector_under_a_cached_block_fails_no_read)
{
	ck_assert_int_eq(rig_read(&rig, 0, 1005 * BLOCK, BLOCK, CLASS_TEMP), 0);
	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .read = -EIO, .from = 1005 * BLOCK, .to = 1006 * BLOCK };
	ck_assert_int_eq(rig_read(&rig, 0, 1000 * BLOCK, 10 * BLOCK, CLASS_SEQUENTIAL), 0);
	rig_disk(&rig, 0)->faults.to += BLOCK;
	ck_assert_int_eq(rig_read(&rig, 0, 1000 * BLOCK, 10 * BLOCK, CLASS_SEQUENTIAL), -EIO);
	ck_assert_ptr_nonnull(strstr(rig.log, "of /disk0"));
}
END_TEST

START_TEST(a_hung_disk_holds_up_no_other_volume)
{
	scatter(0, 400);
	rig_disk(&rig, 0)->faults.stalled = true;
	for (uint64_t i = 0; i < 1000; i++) {
		uint64_t started_ns = rig.sim->now_ns;

		put(1, i, 1, CLASS_TEMP, 2);
		ck_assert_uint_lt(rig.sim->now_ns - started_ns, NS_PER_SECOND);
	}
	pass(6);
	ck_assert(rig_volume_stats(&rig, 0).disk.hung);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 1, false), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -ETIMEDOUT);
	rig_disk(&rig, 0)->faults.stalled = false;
	pass(1);
	ck_assert(!rig_volume_stats(&rig, 0).disk.hung);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
}
END_TEST

START_TEST(a_sick_disk_cannot_take_the_cache)
{
	struct cache_request write = { CACHE_WRITE, .length = 2 * BLOCK * CAPACITY,
				       .io_class = CLASS_TEMP,
				       .buffer = io_allocate(2 * BLOCK * CAPACITY) };

	memset(write.buffer, 3, write.length);
	ck_assert_int_eq(rig_read(&rig, 1, 0, 128 * BLOCK, CLASS_RANDOM1), 0);
	put(0, 2000, 1, CLASS_UPDATE, 1);
	pass(3);
	rig_disk(&rig, 0)->faults = (struct sim_faults){ .stalled = _i, .write = _i ? 0 : -EIO };
	put(0, 2001, 40, CLASS_UPDATE, 1);
	pass(1);
	rig_submit(&rig, 0, &write);
	pass(10);
	ck_assert_uint_eq(rig_volume_stats(&rig, 1).cached_blocks, 128);
	rig_disk(&rig, 0)->faults.stalled = false;
	ck_assert_int_eq(rig_await(&rig, &write), _i ? 0 : -EIO);
	free(write.buffer);
}
END_TEST

START_TEST(a_heartbeat_leaves_a_volume_idle)
{
	set("idle_clean", "2s");
	scatter(0, 100);
	for (int beat = 0; beat < 5; beat++) {
		put(0, 0, 1, CLASS_TEMP, beat);
		pass(1);
	}
	ck_assert_uint_le(dirty(0), 1);
}
END_TEST

START_TEST(dirty_data_is_bounded_by_age)
{
	set("idle_clean", "off");
	set("max_dirty_age", "10s");
	for (int round = 0; round < 2; round++) {
		put(0, 1000, 50, CLASS_TEMP, 2 + round);
		for (int second = 0; second < 10; second++) {
			ck_assert(round || second > 3 || dirty(0) >= 50);
			scatter(0, 30);
			pass(1);
		}
		ck_assert_int_eq(rig_disk_value(&rig, 0, 1000 * BLOCK, 50 * BLOCK), 2 + round);
	}
}
END_TEST

START_TEST(dirty_data_is_bounded_by_share)
{
	ck_assert_int_eq(rig_set(&rig, "max_dirty", "0%"), -EINVAL);
	set("max_dirty", "25%");
	rig_disk(&rig, 0)->slowness = 20;
	/* Later rounds overwrite clean blocks. */
	for (uint64_t i = 0; i < 600; i++) {
		put(0, i % 200 * 2, 1, CLASS_TEMP, 1);
		ck_assert_uint_le(dirty(0), CAPACITY / 4);
	}
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_TEMP].bypasses, 0);
}
END_TEST

START_TEST(the_cleaning_rate_binds_all_but_a_flush)
{
	ck_assert_int_eq(rig_set(&rig, "clean_rate", "20"), -EINVAL);
	set("clean_rate", "40K/s");
	scatter(0, 150);
	set("idle_clean", "1s");
	pass(6);
	ck_assert_uint_gt(dirty(0), 85);
	ck_assert_uint_lt(dirty(0), 120);

	uint64_t started_ns = rig.sim->now_ns;

	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_uint_lt(rig.sim->now_ns - started_ns, NS_PER_SECOND);
}
END_TEST

START_TEST(a_flush_takes_most_of_a_busy_disks_queue)
{
	struct cache_job job = { .kind = CACHE_JOB_FLUSH, .volume = rig.volumes[0] };
	struct cache_request reads[16];

	scatter(0, 100);
	pass(3);
	rig_disk(&rig, 0)->faults.stalled = true;
	for (uint64_t i = 0; i < 16; i++) {
		reads[i] = (struct cache_request){ CACHE_READ, .offset = (2000 + 9 * i) * BLOCK,
						   .length = BLOCK, .buffer = io_allocate(BLOCK),
						   .io_class = CLASS_RANDOM1 };
		rig_submit(&rig, 0, &reads[i]);
	}
	cache_start_job(rig.cache, &job);
	pass(1);
	ck_assert_uint_ge(rig_volume_stats(&rig, 0).disk.in_flight, 48);
	rig_disk(&rig, 0)->faults.stalled = false;
	pass(2);
	ck_assert_int_eq(job.result, 0);
	for (int i = 0; i < 16; i++)
		free(reads[i].buffer);
}
END_TEST

START_TEST(a_set_of_extents_loses_no_byte)
{
	struct extents extents = { 0 };
	bool model[2048] = { false };
	uint64_t random = 1;
	/* In the small space there are too few ranges to overflow the set, so it is exact. */
	uint64_t space = _i ? 2040 : 100;

	for (int step = 0; step < 2000; step++) {
		uint64_t offset = random_below(&random, space);
		uint64_t length = 1 + random_below(&random, 5);
		bool add = random_below(&random, 2);
		bool covered[2048] = { false };
		bool right = true;

		(add ? extents_add : extents_remove)(&extents, offset, length);
		memset(model + offset, add, length);
		for (unsigned int i = 0; i < extents.count; i++)
			memset(covered + extents.ranges[i].start, true,
			       extents.ranges[i].end - extents.ranges[i].start);
		for (size_t i = 0; i < sizeof(model); i++)
			right &= _i ? covered[i] >= model[i] : covered[i] == model[i];
		ck_assert(right && extents.count <= EXTENTS_MAX);
	}
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache write-back");
	TCase *cases = tcase_create("disks");

	tcase_add_checked_fixture(cases, set_up, tear_down);
	tcase_add_loop_test(cases, blocks_cleaned_during_a_failed_flush_stay_dirty, 0, 2);
	tcase_add_test(cases, a_durable_write_behind_a_failed_flush_fails);
	tcase_add_loop_test(cases, no_sync_succeeds_over_lost_writes, 0, 4);
	tcase_add_test(cases, a_loss_that_no_host_has_heard_of_outlives_the_process);
	tcase_add_test(cases, an_unwritable_sector_keeps_only_its_own_block_dirty);
	tcase_add_test(cases, an_unreadable_sector_under_a_cached_block_fails_no_read);
	tcase_add_test(cases, a_hung_disk_holds_up_no_other_volume);
	tcase_add_loop_test(cases, a_sick_disk_cannot_take_the_cache, 0, 2);
	tcase_add_test(cases, a_heartbeat_leaves_a_volume_idle);
	tcase_add_test(cases, dirty_data_is_bounded_by_age);
	tcase_add_test(cases, dirty_data_is_bounded_by_share);
	tcase_add_test(cases, the_cleaning_rate_binds_all_but_a_flush);
	tcase_add_test(cases, a_flush_takes_most_of_a_busy_disks_queue);
	tcase_add_loop_test(cases, a_set_of_extents_loses_no_byte, 0, 2);
	suite_add_tcase(suite, cases);
	return suite;
}
