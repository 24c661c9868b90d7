/* Discarding free slots, on devices where discarded space reads as garbage or zeros. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/geometry.h"
#include "classifier/class.h"
#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define SEEDS 4
#define LONG_SEEDS 100
#define CAPACITY 256
#define SPARE 64
#define RUN 16 /* a quarter of the spare slots */
#define LONG_ENOUGH_NS (4 * NS_PER_SECOND)

static bool is_discarding(const struct sim *sim)
{
	for (unsigned int i = 0; i < sim->flight_count; i++)
		if (sim->flights[i].io->operation == IO_DISCARD)
			return true;
	return false;
}

static bool await_discard(struct rig *rig)
{
	uint64_t end_ns = rig->sim->now_ns + LONG_ENOUGH_NS;

	while (!is_discarding(rig->sim) && rig->sim->now_ns < end_ns)
		cache_wait(rig->cache, -1);
	return is_discarding(rig->sim);
}

static void assert_no_discard_overlaps(const struct sim *sim, const struct io *io)
{
	for (unsigned int i = 0; i < sim->flight_count; i++) {
		const struct io *other = sim->flights[i].io;

		ck_assert(other->operation != IO_DISCARD || other->device != io->device ||
			  other->offset >= io->offset + io->length ||
			  io->offset >= other->offset + other->length);
	}
}

struct cutter {
	const struct load *load;
	uint64_t random;
	unsigned int cuts, writes_beside;
	bool discarded; /* since the last cut, so that it is cut after the discard too */
};

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct cutter *cutter = sim->context;
	bool due = io->operation == IO_DISCARD || cutter->discarded ||
		   (is_discarding(sim) && !random_below(&cutter->random, 16));

	(void)disk;
	if (io->operation == IO_WRITE && is_discarding(sim)) {
		assert_no_discard_overlaps(sim, io);
		cutter->writes_beside++;
	}
	if (!due || io->operation == IO_READ)
		return;

	struct rig rig = { .sim = sim_crash(sim, SIM_POWER_CUT, random_next(&cutter->random)) };
	struct oracle *oracles = must_allocate(sizeof(cutter->load->oracles));

	memcpy(oracles, cutter->load->oracles, sizeof(cutter->load->oracles));

	const char *problem = load_verify(&rig, oracles, true, NULL);

	ck_assert_msg(!problem, "%s", problem);
	rig_destroy(&rig);
	free(oracles);
	cutter->discarded = io->operation == IO_DISCARD;
	cutter->cuts++;
}

/* The load goes on to its end while a discard is stuck, so it needs none of those slots. */
START_TEST(no_cut_and_no_request_meets_a_discard)
{
	struct load *load = _i % 2 ? load_create_mirrored(_i) : load_create(_i);
	struct rig *rig = &load->rig;
	struct cutter cutter = { load, .random = _i };

	rig->sim->observe = cut;
	rig->sim->context = &cutter;
	for (int round = 0, found = 0; found < 3; round++) {
		ck_assert_int_lt(round, 100);
		load_run(load, 100);
		load_cycle_volume(load);
		if (!await_discard(rig))
			continue;
		rig_ssd(rig)->faults.discards_stalled = found++ != 1;
		load_run(load, 100);
		load_drain(load);
		rig_ssd(rig)->faults.discards_stalled = false;
	}
	ck_assert(cutter.cuts && cutter.writes_beside);
	printf("%u power cuts, and %u writes beside a discard\n", cutter.cuts,
	       cutter.writes_beside);
	load_restart(load);
	load_destroy(load);
}
END_TEST

static struct rig rig;
static struct geometry geometry;
static uint64_t discarded_blocks[2];

static void count_discards(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)sim;
	if (io->operation != IO_DISCARD)
		return;
	ck_assert_uint_eq((io->offset | io->length) % (RUN * BLOCK), 0);
	ck_assert(io->offset >= geometry.data_offset &&
		  io->offset + io->length <= geometry.copy_offset);
	discarded_blocks[disk != rig_ssd(&rig)] += io->length / BLOCK;
}

static void prepare(bool mirrored, bool files)
{
	rig_create(&rig, 1, 1024 * BLOCK, 1024 * BLOCK);
	if (mirrored)
		rig_add_mirror(&rig);
	for (int i = 0; i <= mirrored; i++) {
		rig_member(&rig, i)->discard = SIM_DISCARD_TO_GARBAGE;
		rig_member(&rig, i)->is_file = files;
		discarded_blocks[i] = 0;
	}
	ck_assert(geometry_for_capacity(&geometry, CAPACITY, SPARE));
	ck_assert(!rig_format(&rig, CAPACITY, SPARE, false) && !rig_open(&rig));
	ck_assert(!rig_set(&rig, "policy", "paper") && !rig_set(&rig, "idle_clean", "off"));
	rig.sim->observe = count_discards;
}

static uint64_t idle_and_count(void)
{
	uint64_t before = rig_stats(&rig).discarded_blocks;

	rig_idle(&rig, LONG_ENOUGH_NS);
	return rig_stats(&rig).discarded_blocks - before;
}

static void zero(int volume, uint64_t first, uint64_t count)
{
	struct cache_request request = { CACHE_ZERO, .offset = first * BLOCK,
					 .length = count * BLOCK };

	ck_assert_int_eq(rig_request(&rig, volume, request), 0);
}

START_TEST(freed_runs_are_discarded_once)
{
	prepare(_i, false);
	ck_assert_uint_ge(idle_and_count(), CAPACITY + SPARE - RUN);
	ck_assert_int_eq(rig_write(&rig, 0, 0, 128 * BLOCK, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(rig_write(&rig, 1, 0, 64 * BLOCK, CLASS_TEMP, 2), 0);
	for (int block = 0; block < 128; block += 2)
		zero(0, block, 1);
	ck_assert_uint_eq(idle_and_count(), 0);
	zero(0, 0, 128);
	ck_assert_uint_ge(idle_and_count(), 128 - RUN);
	ck_assert_int_eq(rig_read(&rig, 1, 0, 64 * BLOCK, CLASS_TEMP), 2);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 1, false), 0);
	ck_assert_uint_ge(idle_and_count(), 64);
	ck_assert_uint_eq(idle_and_count(), 0);
	for (int i = 0; i <= _i; i++)
		ck_assert_uint_eq(discarded_blocks[i], rig_stats(&rig).discarded_blocks);
	rig_destroy(&rig);
}
END_TEST

/* The old versions are what a power cut brings back, however long the flush takes. */
START_TEST(a_slot_is_not_discarded_before_its_end_is_durable)
{
	prepare(false, false);
	ck_assert_int_eq(rig_write(&rig, 0, 0, 3 * RUN * BLOCK, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	idle_and_count();
	rig_ssd(&rig)->faults.flushes_stalled = true;
	ck_assert_int_eq(rig_write(&rig, 0, 0, 3 * RUN * BLOCK, CLASS_TEMP, 2), 0);
	ck_assert_uint_eq(idle_and_count(), 0);
	rig_ssd(&rig)->faults.flushes_stalled = false;
	ck_assert_uint_ge(idle_and_count(), 2 * RUN);
	rig_destroy(&rig);
}
END_TEST

START_TEST(the_setting_decides)
{
	bool files = _i;

	prepare(false, files);
	ck_assert_int_eq(rig_set(&rig, "discard", files ? "auto" : "off"), 0);
	ck_assert_uint_eq(idle_and_count(), 0);
	ck_assert_int_eq(rig_set(&rig, "discard", "sometimes"), -EINVAL);
	ck_assert_int_eq(rig_set(&rig, "discard", "on"), 0);
	ck_assert_uint_gt(idle_and_count(), 0);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_failed_discard_fails_nothing_else)
{
	static const int errors[] = { -EIO, -EOPNOTSUPP };
	bool mirrored = _i / 2;
	int error = errors[_i % 2];

	prepare(mirrored, false);
	rig_ssd(&rig)->faults.discard = error;
	ck_assert_int_eq(idle_and_count() != 0, mirrored && error == -EOPNOTSUPP);
	ck_assert(!rig_stats(&rig).failed && !rig_stats(&rig).mirror.degraded);
	if (!rig_stats(&rig).discarded_blocks)
		ck_assert(discarded_blocks[0] == RUN && strstr(rig.log, "cannot discard"));
	rig_ssd(&rig)->faults.discard = 0;
	rig_idle(&rig, 70 * NS_PER_SECOND);
	ck_assert_int_eq(rig_stats(&rig).discarded_blocks != 0, mirrored || error == -EIO);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_file_that_loses_its_space_stops_admitting)
{
	prepare(false, true);
	ck_assert_int_eq(rig_set(&rig, "discard", "on"), 0);
	rig_ssd(&rig)->faults.discard = -ENOSPC;
	ck_assert(await_discard(&rig));
	while (is_discarding(rig.sim))
		cache_wait(rig.cache, -1);
	ck_assert(strstr(rig.log, "nothing more is cached") && !rig_stats(&rig).failed);
	rig_idle(&rig, LONG_ENOUGH_NS);
	ck_assert(strstr(rig.log, "caching goes on") && !rig_stats(&rig).lacks_space);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_slow_discard_is_followed_by_a_long_rest_while_hosts_are_active)
{
	prepare(false, false);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_TEMP, 1), 0);
	rig_ssd(&rig)->faults.discards_stalled = true;
	ck_assert(await_discard(&rig));
	rig_idle(&rig, 200 * NS_PER_MS);
	ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCK, CLASS_TEMP), 1);
	rig_ssd(&rig)->faults.discards_stalled = false;
	rig_idle(&rig, 19 * NS_PER_SECOND);
	ck_assert_uint_eq(rig_stats(&rig).discarded_blocks, RUN);
	rig_idle(&rig, 15 * NS_PER_SECOND);
	ck_assert_uint_ge(rig_stats(&rig).discarded_blocks, CAPACITY);
	rig_destroy(&rig);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("discards");
	TCase *cases = tcase_create("discards");

	tcase_add_loop_test(cases, no_cut_and_no_request_meets_a_discard, 0,
			    getenv("DSS_LONG") ? LONG_SEEDS : SEEDS);
	tcase_add_loop_test(cases, freed_runs_are_discarded_once, 0, 2);
	tcase_add_test(cases, a_slot_is_not_discarded_before_its_end_is_durable);
	tcase_add_loop_test(cases, the_setting_decides, 0, 2);
	tcase_add_loop_test(cases, a_failed_discard_fails_nothing_else, 0, 4);
	tcase_add_test(cases, a_file_that_loses_its_space_stops_admitting);
	tcase_add_test(cases, a_slow_discard_is_followed_by_a_long_rest_while_hosts_are_active);
	suite_add_tcase(suite, cases);
	return suite;
}
