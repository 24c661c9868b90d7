/* What the engine asks of its devices, and when. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/block/loan.h"
#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/unit.h"

#define CAPACITY 256
#define DISK_BLOCKS 4096
#define MAX_SEEN 4096

static struct rig rig;
static struct io seen[MAX_SEEN];
static unsigned int seen_count;

static void watch_disk(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)sim;
	if (disk == rig_disk(&rig, 0) && io->operation != IO_FLUSH && seen_count < MAX_SEEN)
		seen[seen_count++] = *io;
}

static void set_up(void)
{
	rig_create(&rig, 1, DISK_BLOCKS * BLOCK, DISK_BLOCKS * BLOCK);
	ck_assert_int_eq(rig_format(&rig, CAPACITY, 128, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "paper"), 0);
	rig_idle(&rig, NS_PER_SECOND);
	rig.sim->observe = watch_disk;
	seen_count = 0;
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static int write_blocks(uint64_t first, uint64_t count, int io_class, int value)
{
	return rig_write(&rig, 0, first * BLOCK, count * BLOCK, io_class, value);
}

static int read_blocks(uint64_t first, uint64_t count, int io_class)
{
	return rig_read(&rig, 0, first * BLOCK, count * BLOCK, io_class);
}

START_TEST(a_hit_does_not_wait_for_the_disk)
{
	struct cache_request miss = { CACHE_READ, .offset = 0, .length = 8 * BLOCK,
				      .buffer = io_allocate(8 * BLOCK), .io_class = CLASS_RANDOM1 };

	ck_assert_int_eq(write_blocks(3, 1, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(write_blocks(100, 40, CLASS_UPDATE, 2), 0);
	rig_disk(&rig, 0)->faults.stalled = true;
	rig_submit(&rig, 0, &miss);
	rig_idle(&rig, NS_PER_SECOND);

	/* Within a read that waits, and among blocks that are being cleaned. */
	ck_assert_int_eq(read_blocks(3, 1, CLASS_TEMP), 1);
	ck_assert_int_eq(read_blocks(100, 40, CLASS_RANDOM1), 2);
	ck_assert_int_eq(write_blocks(100, 40, CLASS_UPDATE, 3), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	ck_assert(miss.done != NULL);

	rig_disk(&rig, 0)->faults.stalled = false;
	ck_assert_int_eq(rig_await(&rig, &miss), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 100 * BLOCK, 40 * BLOCK), 3);
	free(miss.buffer);
}
END_TEST

START_TEST(a_run_of_misses_is_one_disk_request)
{
	ck_assert_int_eq(read_blocks(20, 2, CLASS_RANDOM1), 0);
	ck_assert_int_eq(read_blocks(0, 64, CLASS_RANDOM1), 0);
	ck_assert_uint_eq(seen_count, 2);
	ck_assert_uint_eq(seen[1].length, 64 * BLOCK);
	ck_assert_int_eq(read_blocks(0, 64, CLASS_RANDOM1), 0);
	ck_assert_uint_eq(seen_count, 2);

	struct class_stats stats = rig_stats(&rig).classes[CLASS_RANDOM1];

	ck_assert_uint_eq(stats.read_requests, 3);
	ck_assert_uint_eq(stats.read_hits, 66);
	ck_assert_uint_eq(stats.read_allocations, 64);
	ck_assert_uint_eq(stats.cached_blocks, 64);
}
END_TEST

START_TEST(readers_of_one_block_share_its_fetch)
{
	struct cache_request reads[4];

	for (int i = 0; i < 4; i++) {
		reads[i] = (struct cache_request){ CACHE_READ, .offset = 0, .length = BLOCK,
						   .buffer = io_allocate(BLOCK),
						   .io_class = CLASS_RANDOM1 };
		rig_submit(&rig, 0, &reads[i]);
	}
	for (int i = 0; i < 4; i++) {
		ck_assert_int_eq(rig_await(&rig, &reads[i]), 0);
		free(reads[i].buffer);
	}
	ck_assert_uint_eq(seen_count, 1);
}
END_TEST

START_TEST(a_miss_is_answered_before_its_fill_reaches_the_ssd)
{
	ck_assert_int_eq(write_blocks(0, 8, CLASS_SEQUENTIAL, 7), 0);
	rig_ssd(&rig)->faults.stalled = true;
	/* The rig frees its buffer, which the fill must therefore have left. */
	ck_assert_int_eq(read_blocks(0, 8, CLASS_RANDOM1), 7);
	ck_assert_uint_eq(rig_stats(&rig).ssd.write.requests, 0);

	rig_ssd(&rig)->faults.stalled = false;
	seen_count = 0;
	ck_assert_int_eq(read_blocks(0, 8, CLASS_RANDOM1), 7);
	ck_assert_uint_eq(seen_count, 0);
}
END_TEST

START_TEST(a_bypass_leaves_the_ssd_alone)
{
	ck_assert_int_eq(rig_write(&rig, 0, 512, 100 * BLOCK, CLASS_SEQUENTIAL, 5), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	ck_assert_int_eq(rig_read(&rig, 0, 512, 100 * BLOCK, CLASS_SEQUENTIAL), 5);
	ck_assert_uint_eq(seen_count, 2);

	struct device_stats ssd = rig_stats(&rig).ssd;

	ck_assert_uint_eq(ssd.read.requests + ssd.write.requests + ssd.flush.requests, 0);
}
END_TEST

static void scan_in_turns(uint64_t from, uint64_t to, int streams)
{
	for (uint64_t block = from; block < to; block += 8)
		for (int stream = 0; stream < streams; stream++)
			ck_assert_int_eq(read_blocks(stream * 2048 + block, 8, CLASS_SEQUENTIAL),
					 0);
}

START_TEST(only_scans_that_share_a_disk_are_read_ahead)
{
	static const struct {
		const char *policy, *read_ahead;
		int streams;
		unsigned int requests;
	} cases[] = {
		{ "adaptive", "2M", 2, 2 * 4 }, /* windows of 8, 136 and twice 520 blocks */
		{ "adaptive", "2M", 1, 127 },
		{ "adaptive", "0", 2, 2 * 127 },
		{ "paper", "2M", 2, 2 * 127 },
	};

	ck_assert_int_eq(rig_set(&rig, "policy", cases[_i].policy), 0);
	ck_assert_int_eq(rig_set(&rig, "cache_scans", "off"), 0);
	ck_assert_int_eq(rig_set(&rig, "read_ahead", cases[_i].read_ahead), 0);
	scan_in_turns(0, 1016, cases[_i].streams);
	ck_assert_uint_eq(seen_count, cases[_i].requests);
	ck_assert_uint_eq(rig_stats(&rig).cached_blocks, 0);
}
END_TEST

START_TEST(what_was_read_ahead_gives_way_to_every_kind_of_write)
{
	struct cache_request zero = { CACHE_ZERO, .offset = 208 * BLOCK, .length = 8 * BLOCK };

	ck_assert_int_eq(write_blocks(200, 16, CLASS_SEQUENTIAL, 7), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "adaptive"), 0);
	ck_assert_int_eq(rig_set(&rig, "cache_scans", "off"), 0);
	scan_in_turns(0, 200, 2);
	seen_count = 0;
	ck_assert_int_eq(read_blocks(200, 8, CLASS_SEQUENTIAL), 7);
	ck_assert_uint_eq(seen_count, 0);
	if (_i == 0)
		ck_assert_int_eq(rig_request(&rig, 0, zero), 0);
	else
		ck_assert_int_eq(write_blocks(208, 8, _i == 1 ? CLASS_SEQUENTIAL : CLASS_TEMP, 0),
				 0);
	/* Cleaned, and then gone from the SSD. */
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, false), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_RESUME, 0, false), 0);
	ck_assert_int_eq(read_blocks(208, 8, CLASS_SEQUENTIAL), 0);
}
END_TEST

START_TEST(a_bad_sector_ahead_fails_only_the_read_that_asks_for_it)
{
	ck_assert_int_eq(rig_set(&rig, "policy", "adaptive"), 0);
	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .read = -EIO, .from = 200 * BLOCK, .to = 201 * BLOCK };
	scan_in_turns(0, 200, 2);
	ck_assert_int_eq(read_blocks(200, 8, CLASS_SEQUENTIAL), -EIO);
	scan_in_turns(208, 400, 2);
}
END_TEST

START_TEST(cleaning_is_sorted_and_merged)
{
	/* Sixteen runs of eight blocks, written in a scrambled order. */
	for (uint64_t i = 0; i < 128; i++) {
		uint64_t scrambled = i * 37 % 128;

		ck_assert_int_eq(
			write_blocks(scrambled / 8 * 100 + scrambled % 8, 1, CLASS_TEMP, 9), 0);
	}
	ck_assert_uint_eq(seen_count, 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_uint_eq(seen_count, 16);
	for (unsigned int i = 0; i < seen_count; i++) {
		ck_assert_uint_eq(seen[i].length, 8 * BLOCK);
		/* Eight are in flight at once, so none starts more than seven places early. */
		ck_assert_uint_lt(seen[i].offset / BLOCK / 100, i + 8);
	}
}
END_TEST

START_TEST(cleaning_yields_to_reads)
{
	struct cache_request miss = { CACHE_READ, .offset = 4000 * BLOCK, .length = BLOCK,
				      .buffer = io_allocate(BLOCK), .io_class = CLASS_SEQUENTIAL };

	rig_disk(&rig, 0)->faults.stalled = true;
	rig_submit(&rig, 0, &miss);
	for (uint64_t i = 0; i < 60; i++)
		ck_assert_int_eq(write_blocks(2 * i, 1, CLASS_UPDATE, 1), 0);
	rig_idle(&rig, NS_PER_SECOND);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).disk.in_flight, 2);
	rig_disk(&rig, 0)->faults.stalled = false;
	ck_assert_int_eq(rig_await(&rig, &miss), 0);
	free(miss.buffer);
}
END_TEST

START_TEST(the_write_buffer_is_flushed_when_it_overflows)
{
	ck_assert_int_eq(write_blocks(1000, 50, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(write_blocks(0, CAPACITY / 10, CLASS_UPDATE, 2), 0);
	rig_idle(&rig, 5 * NS_PER_SECOND);
	ck_assert_uint_eq(seen_count, 0);
	ck_assert_int_eq(write_blocks(500, 2, CLASS_UPDATE, 2), 0);
	rig_idle(&rig, 5 * NS_PER_SECOND);
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_UPDATE].dirty_blocks, 0);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, 50);

	rig_idle(&rig, 65 * NS_PER_SECOND);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, 0);
}
END_TEST

START_TEST(writers_keep_pace_with_a_slow_disk)
{
	uint64_t longest_ns = 0;

	rig_disk(&rig, 0)->slowness = 100;
	for (uint64_t i = 0; i < 4 * CAPACITY; i++) {
		uint64_t started_ns = rig.sim->now_ns;

		ck_assert_int_eq(write_blocks(i * 1031 % DISK_BLOCKS, 1, CLASS_TEMP, 4), 0);
		if (rig.sim->now_ns - started_ns > longest_ns)
			longest_ns = rig.sim->now_ns - started_ns;
	}
	ck_assert_uint_gt(rig_stats(&rig).throttled_writes, 0);
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_TEMP].bypasses, 0);
	/* On the virtual clock: one disk request takes 40 ms, and cleaning the whole cache 1.3 s.
	 */
	ck_assert_uint_lt(longest_ns, 500 * NS_PER_MS);
}
END_TEST

START_TEST(zeroing_frees_dirty_blocks_without_writing_them)
{
	struct cache_request zero = { CACHE_ZERO, .length = DISK_BLOCKS * BLOCK };
	struct cache_request extent = { CACHE_EXTENT, .offset = 10 * BLOCK, .length = 100 * BLOCK };

	ck_assert_int_eq(write_blocks(10, 30, CLASS_TEMP, 1), 0);
	rig_submit(&rig, 0, &extent);
	ck_assert_int_eq(rig_await(&rig, &extent), 0);
	ck_assert(extent.extent_mapped && extent.extent_length == 30 * BLOCK);

	ck_assert_int_eq(rig_request(&rig, 0, zero), 0);
	ck_assert_uint_eq(seen_count, 1);
	ck_assert_int_eq(seen[0].operation, IO_PUNCH);
	ck_assert_uint_eq(rig_stats(&rig).cached_blocks, 0);
	rig_submit(&rig, 0, &extent);
	ck_assert_int_eq(rig_await(&rig, &extent), 0);
	ck_assert(!extent.extent_mapped && extent.extent_length == 100 * BLOCK);
	ck_assert_int_eq(read_blocks(10, 30, CLASS_TEMP), 0);
}
END_TEST

START_TEST(a_prefetch_loads_only_what_its_class_admits)
{
	struct cache_request prefetch = { CACHE_PREFETCH, .offset = 0, .length = 50 * BLOCK,
					  .io_class = CLASS_EVICT };

	ck_assert_int_eq(rig_request(&rig, 0, prefetch), 0);
	ck_assert_uint_eq(seen_count, 0);
	prefetch.io_class = CLASS_RANDOM2;
	ck_assert_int_eq(rig_request(&rig, 0, prefetch), 0);
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_RANDOM2].cached_blocks, 50);
	prefetch.io_class = CLASS_EVICT;
	ck_assert_int_eq(rig_request(&rig, 0, prefetch), 0);
	ck_assert_uint_eq(rig_stats(&rig).classes[CLASS_EVICT].cached_blocks, 50);
	ck_assert_uint_eq(rig_stats(&rig).ssd.read.requests, 0);
}
END_TEST

START_TEST(the_cache_is_warm_after_a_restart)
{
	ck_assert_int_eq(write_blocks(0, 30, CLASS_SEQUENTIAL, 1), 0);
	ck_assert_int_eq(read_blocks(0, 30, CLASS_RANDOM3), 1);
	ck_assert_int_eq(read_blocks(0, 10, CLASS_RANDOM1), 1);
	ck_assert_int_eq(write_blocks(100, 7, CLASS_TEMP, 2), 0);
	if (_i) {
		rig_idle(&rig, 3 * NS_PER_SECOND);
		rig_crash(&rig, _i == 1 ? SIM_KILL : SIM_POWER_CUT);
	} else {
		ck_assert_uint_eq(seen_count, 2);
		ck_assert_int_eq(rig_close(&rig), 0);
		for (unsigned int i = 2; i < seen_count; i++)
			ck_assert(!io_changes_data(&seen[i]));
	}
	ck_assert_int_eq(rig_open(&rig), 0);

	struct cache_stats stats = rig_stats(&rig);

	ck_assert_uint_eq(stats.classes[CLASS_RANDOM1].cached_blocks, 10);
	ck_assert_uint_eq(stats.classes[CLASS_RANDOM3].cached_blocks, 20);
	ck_assert_uint_eq(stats.cached_blocks, 37);
	ck_assert_uint_eq(stats.dirty_blocks, 7);
}
END_TEST

START_TEST(hot_blocks_are_served_from_a_bounded_ram_tier)
{
	ck_assert_int_eq(rig_set(&rig, "ram", "64K"), 0);
	ck_assert_int_eq(write_blocks(0, 200, CLASS_TEMP, 1), 0);
	for (uint64_t cold = 8; cold < 200; cold++) {
		ck_assert_int_eq(read_blocks(cold % 8, 1, CLASS_TEMP), 1);
		ck_assert_int_eq(read_blocks(cold, 1, CLASS_TEMP), 1);
	}
	ck_assert_int_eq(write_blocks(0, 8, CLASS_TEMP, 2), 0);

	struct cache_stats before = rig_stats(&rig);

	ck_assert_int_eq(read_blocks(0, 8, CLASS_TEMP), 2);
	ck_assert_uint_eq(rig_stats(&rig).ssd.read.requests, before.ssd.read.requests);
	ck_assert_uint_eq(before.ram_blocks, 16);
}
END_TEST

START_TEST(a_loan_gives_what_was_read_whatever_happens_to_the_ram_tier)
{
	uint8_t *blocks = memset(io_allocate(3 * BLOCK), 0, 3 * BLOCK);
	struct cache_request read = { CACHE_READ,
				      .io_class = CLASS_TEMP,
				      .padded = true,
				      .offset = 512,
				      .length = 2 * BLOCK,
				      .buffer = blocks + 512,
				      .loan = loan_create(blocks, 3) };
	struct iovec parts[4];
	size_t right = 0;

	ck_assert_int_eq(rig_set(&rig, "ram", "12K"), 0);
	ck_assert_int_eq(write_blocks(0, 3, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(write_blocks(8, 3, CLASS_TEMP, 2), 0);
	ck_assert_int_eq(read_blocks(0, 2, CLASS_TEMP), 1);
	ck_assert_int_eq(read_blocks(2, 1, CLASS_TEMP), 1);
	ck_assert_int_eq(rig_request(&rig, 0, read), 0);
	ck_assert_int_eq(blocks[BLOCK], 0); /* so it was lent, not copied */

	if (_i == 1)
		ck_assert_int_eq(write_blocks(1, 1, CLASS_TEMP, 3), 0);
	for (int i = 0; _i == 2 && i < 8; i++)
		ck_assert_int_eq(read_blocks(8, 3, CLASS_TEMP), 2);
	if (_i == 3)
		ck_assert_int_eq(rig_set(&rig, "ram", "0"), 0);
	if (_i == 4)
		ck_assert_int_eq(rig_close(&rig), 0);

	for (int i = loan_gather(read.loan, read.buffer, read.length, parts); i--;)
		for (size_t at = 0; at < parts[i].iov_len; at++)
			right += ((const uint8_t *)parts[i].iov_base)[at] == 1;
	ck_assert_uint_eq(right, read.length);
	loan_destroy(read.loan);
	free(blocks);
}
END_TEST

START_TEST(bad_requests_are_refused)
{
	static const struct cache_request requests[] = {
		{ CACHE_ZERO, .offset = 100, .length = 512 },
		{ CACHE_ZERO, .offset = DISK_BLOCKS * BLOCK, .length = 512 },
		{ CACHE_ZERO, .offset = 512, .length = UINT64_MAX - 511 },
		{ CACHE_ZERO, .length = 512, .io_class = CACHE_CLASSES },
		{ CACHE_READ, .length = 512 },
		{ CACHE_EXTENT + 1, .length = 512 },
	};

	ck_assert_int_eq(rig_request(&rig, 0, requests[_i]), -EINVAL);
	ck_assert_uint_eq(seen_count, 0);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache behaviour");
	TCase *cases = tcase_create("devices");

	tcase_add_checked_fixture(cases, set_up, tear_down);
	tcase_add_test(cases, a_hit_does_not_wait_for_the_disk);
	tcase_add_test(cases, a_run_of_misses_is_one_disk_request);
	tcase_add_test(cases, readers_of_one_block_share_its_fetch);
	tcase_add_test(cases, a_miss_is_answered_before_its_fill_reaches_the_ssd);
	tcase_add_test(cases, a_bypass_leaves_the_ssd_alone);
	tcase_add_loop_test(cases, only_scans_that_share_a_disk_are_read_ahead, 0, 4);
	tcase_add_loop_test(cases, what_was_read_ahead_gives_way_to_every_kind_of_write, 0, 3);
	tcase_add_test(cases, a_bad_sector_ahead_fails_only_the_read_that_asks_for_it);
	tcase_add_test(cases, cleaning_is_sorted_and_merged);
	tcase_add_test(cases, cleaning_yields_to_reads);
	tcase_add_test(cases, the_write_buffer_is_flushed_when_it_overflows);
	tcase_add_test(cases, writers_keep_pace_with_a_slow_disk);
	tcase_add_test(cases, zeroing_frees_dirty_blocks_without_writing_them);
	tcase_add_test(cases, a_prefetch_loads_only_what_its_class_admits);
	tcase_add_loop_test(cases, the_cache_is_warm_after_a_restart, 0, 3);
	tcase_add_test(cases, hot_blocks_are_served_from_a_bounded_ram_tier);
	tcase_add_loop_test(cases, a_loan_gives_what_was_read_whatever_happens_to_the_ram_tier, 0,
			    5);
	tcase_add_loop_test(cases, bad_requests_are_refused, 0, 6);
	suite_add_tcase(suite, cases);
	return suite;
}
