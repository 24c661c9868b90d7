/* Who waits for a busy disk. All times are modelled, so these tests do not depend on the machine.
 */
#include "backing/io/depth.h"
#include "classifier/class.h"
#include "common/macros.h"
#include "tests/engine/contention.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

static struct contention *contention;

static struct host_load scan(int volume)
{
	return (struct host_load){ volume, CLASS_SEQUENTIAL, .sequential = true,
				   .length = 128 << 10, .depth = 8 };
}

static struct host_load probes(int volume, uint8_t io_class, uint32_t depth)
{
	return (struct host_load){ volume, io_class, .length = 8192, .depth = depth,
				   .per_second = depth ? 0 : 20 };
}

static struct rig *begin(unsigned int drives)
{
	contention = contention_create(1, drives);
	return contention_rig(contention);
}

static void end(void)
{
	if (contention)
		contention_destroy(contention);
	contention = NULL;
}

static struct queue_stats queue_of(int volume)
{
	return rig_volume_stats(contention_rig(contention), volume).queue;
}

/* On the scans' own volume, and on another one of the same disk. */
START_TEST(probes_overtake_scans)
{
	struct host_load alone = probes(_i, CLASS_RANDOM3, 0);
	struct host_load loads[] = { alone, scan(0), scan(0), scan(0), scan(0) };
	struct rig *rig = begin(1);

	contention_run(contention, &alone, 1, 20);
	contention_run(contention, loads, 5, 6);
	ck_assert_uint_le(loads[0].median_ns, 2 * alone.p99_ns);
	ck_assert_uint_eq(queue_of(0).luns, 2);
	ck_assert_uint_gt(queue_of(0).delayed_requests, 0);
	for (int i = 1; i < 5; i++)
		ck_assert_double_gt(loads[i].bytes_per_second, 15e6);

	uint64_t median_ns = loads[0].median_ns;

	ck_assert_int_eq(rig_set(rig, "disk_depth", "off"), 0);
	contention_run(contention, loads, 5, 3);
	ck_assert_uint_gt(loads[0].median_ns, 2 * median_ns);
}
END_TEST

START_TEST(higher_priorities_go_first_and_nobody_starves)
{
	struct host_load loads[] = { probes(0, CLASS_RANDOM1, 32), probes(0, CLASS_RANDOM5, 8),
				     scan(0) };

	begin(1);
	contention_run(contention, loads, 3, 10);
	ck_assert_double_gt(loads[0].requests_per_second, 8 * loads[1].requests_per_second);
	ck_assert_double_gt(loads[1].requests_per_second, 4);
	ck_assert_double_gt(loads[2].requests_per_second, 4);
}
END_TEST

START_TEST(luns_share_by_weight_whatever_their_depth)
{
	static const uint32_t weights[] = { 100, 300, 25 };
	struct host_load loads[] = { probes(0, CLASS_RANDOM3, 24), probes(1, CLASS_RANDOM1, 96) };

	volume_set_share(begin(1)->volumes[0], &(struct disk_share){ .weight = weights[_i] });
	contention_run(contention, loads, 2, 10);
	ck_assert_double_eq_tol(loads[0].requests_per_second / loads[1].requests_per_second,
				weights[_i] / 100.0, weights[_i] / 1000.0);
}
END_TEST

/* The drive would gain by a depth that swallows all of the first LUN's requests. */
START_TEST(a_weight_keeps_the_queue_short)
{
	struct host_load loads[] = { probes(0, CLASS_RANDOM3, 8), probes(1, CLASS_RANDOM3, 64) };

	volume_set_share(begin(1)->volumes[0], &(struct disk_share){ .weight = 300 });
	contention_run(contention, loads, 2, 30);
	ck_assert_double_gt(loads[0].requests_per_second, 2 * loads[1].requests_per_second);
}
END_TEST

START_TEST(limits_hold_and_leave_the_disk_to_others)
{
	struct host_load loads[] = { scan(0), probes(1, CLASS_RANDOM3, 8) };
	struct rig *rig = begin(1);

	loads[0].writes = _i;
	volume_set_share(rig->volumes[0], &(struct disk_share){ 100, .bytes_per_second = 4000000 });
	volume_set_share(rig->volumes[1], &(struct disk_share){ 100, .requests_per_second = 50 });
	contention_run(contention, loads, 2, 20);
	ck_assert_double_eq_tol(loads[0].bytes_per_second, 4e6, 0.3e6);
	ck_assert_double_eq_tol(loads[1].requests_per_second, 50, 2);
	ck_assert_uint_gt(queue_of(1).limited_requests, 0);

	volume_set_share(rig->volumes[1], &(struct disk_share){ .weight = 100 });
	contention_run(contention, loads, 2, 5);
	ck_assert_double_gt(loads[1].requests_per_second, 150);
}
END_TEST

START_TEST(a_limit_does_not_slow_cleaning)
{
	struct rig *rig = begin(1);

	volume_set_share(rig->volumes[0], &(struct disk_share){ 100, .requests_per_second = 1 });
	for (int i = 0; i < 50; i++)
		ck_assert_int_eq(rig_write(rig, 0, 100 * BLOCK * i, BLOCK, CLASS_TEMP, 1), 0);

	uint64_t started_ns = rig->sim->now_ns;

	ck_assert_uint_eq(rig_stats(rig).dirty_blocks, 50);
	ck_assert_int_eq(rig_job(rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_uint_lt(rig->sim->now_ns - started_ns, NS_PER_SECOND);
}
END_TEST

START_TEST(an_array_gets_the_depth_that_it_needs)
{
	struct host_load loads[] = { probes(0, CLASS_RANDOM3, 0), probes(0, CLASS_SEQUENTIAL, 48) };
	struct rig *rig = begin(8);

	contention_run(contention, loads, 2, 5);
	contention_run(contention, loads, 2, 5);

	double rate = loads[1].requests_per_second;

	ck_assert_int_eq(rig_set(rig, "disk_depth", "off"), 0);
	contention_run(contention, loads, 2, 5);
	ck_assert_double_gt(rate, 0.85 * loads[1].requests_per_second);
}
END_TEST

/* Feeds it a device that serves `parallel` requests at once. Returns the depth of most of them. */
static uint32_t usual_depth(struct depth_tuner *tuner, uint32_t parallel)
{
	uint32_t counts[DEPTH_MOST + 1] = { 0 };
	uint64_t random = parallel;

	for (int i = 0; i < 400000; i++) {
		uint64_t ns = (5 + random_below(&random, 11)) * NS_PER_MS;

		counts[tuner->depth]++;
		depth_tuner_sample(tuner, 1 << 20, ns / MIN(tuner->depth, parallel), 1000);
	}
	for (uint32_t depth = 1; depth <= DEPTH_MOST; depth++)
		if (counts[depth] > 200000)
			return depth;
	return 0;
}

START_TEST(the_depth_follows_the_device_up_and_down)
{
	static const uint32_t devices[] = { 1, 16, 2, 64, 1 };
	struct depth_tuner tuner;

	depth_tuner_init(&tuner);
	for (size_t i = 0; i < ARRAY_LENGTH(devices); i++)
		ck_assert_uint_eq(usual_depth(&tuner, devices[i]), devices[i]);
}
END_TEST

START_TEST(a_hung_lun_does_not_hold_up_its_neighbour)
{
	struct host_load loads[] = { scan(0), probes(0, CLASS_RANDOM1, 32),
				     probes(1, CLASS_SEQUENTIAL, 1) };

	begin(1);
	contention_stall(contention, 0);
	contention_run(contention, loads, 3, 10);
	ck_assert_double_eq(loads[0].requests_per_second, 0);
	ck_assert_double_gt(loads[2].requests_per_second, 150);
}
END_TEST

START_TEST(nothing_waits_without_a_rival)
{
	struct host_load loads[] = { probes(0, CLASS_RANDOM3, 32), scan(0) };
	struct rig *rig = begin(1);

	contention_run(contention, loads, 1, 2);
	ck_assert_int_eq(rig_set(rig, "policy", "lru"), 0);
	loads[1].length = BLOCK;
	contention_run(contention, loads, 2, 1);
	ck_assert_uint_eq(queue_of(0).delayed_requests, 0);
	ck_assert_uint_eq(queue_of(0).depth, 0);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("disk queue");
	TCase *tests = tcase_create("contention");

	tcase_set_timeout(tests, 300);
	tcase_add_checked_fixture(tests, NULL, end);
	tcase_add_loop_test(tests, probes_overtake_scans, 0, 2);
	tcase_add_test(tests, higher_priorities_go_first_and_nobody_starves);
	tcase_add_loop_test(tests, luns_share_by_weight_whatever_their_depth, 0, 3);
	tcase_add_test(tests, a_weight_keeps_the_queue_short);
	tcase_add_loop_test(tests, limits_hold_and_leave_the_disk_to_others, 0, 2);
	tcase_add_test(tests, a_limit_does_not_slow_cleaning);
	tcase_add_test(tests, an_array_gets_the_depth_that_it_needs);
	tcase_add_test(tests, the_depth_follows_the_device_up_and_down);
	tcase_add_test(tests, a_hung_lun_does_not_hold_up_its_neighbour);
	tcase_add_test(tests, nothing_waits_without_a_rival);
	suite_add_tcase(suite, tests);
	return suite;
}
