/*
 * Cuts the power at every write and flush: under load, in jobs, in attaching, stopping, formatting
 * and recovery. The run goes on, while each cut is recovered and checked on a copy of the devices.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define POINTS_PER_SEED 500
#define SEEDS 4
#define LONG_SEEDS 200
/* One recovery in this many is itself cut at every write and flush. */
#define NESTING_ODDS 60

struct cutter {
	struct load *load;
	const struct oracle *oracles;
	uint64_t random, points;
	bool nested; /* the power has been cut once already */
	bool power_was_cut;
	struct error problem;
};

static bool is_crash_point(const struct io *io)
{
	return io_changes_data(io) || io->operation == IO_FLUSH;
}

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io);

static void crash_and_verify(struct cutter *cutter, const struct sim *sim, enum sim_crash kind)
{
	struct rig rig = { .sim = sim_crash(sim, kind, random_next(&cutter->random)) };
	struct oracle *oracles = must_allocate(RIG_VOLUMES * sizeof(*oracles));
	struct cutter inner = *cutter;

	inner.nested = true;
	inner.power_was_cut |= kind == SIM_POWER_CUT;
	memcpy(oracles, cutter->oracles, RIG_VOLUMES * sizeof(*oracles));
	if (!cutter->nested && !random_below(&cutter->random, NESTING_ODDS)) {
		rig.sim->observe = cut;
		rig.sim->context = &inner;
	}

	const char *problem = load_verify(&rig, oracles, inner.power_was_cut, NULL);

	cutter->points = inner.points + (kind == SIM_POWER_CUT);
	cutter->problem = inner.problem;
	if (problem)
		error_set(&cutter->problem, 0, "point %" PRIu64 ", %s%s: %s", cutter->points,
			  kind == SIM_KILL ? "kill" : "power cut",
			  cutter->nested ? " in recovery" : "", problem);
	rig_destroy(&rig);
	free(oracles);
}

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct cutter *cutter = sim->context;

	(void)disk;
	if (!is_crash_point(io) || cutter->problem.message[0])
		return;
	crash_and_verify(cutter, sim, SIM_POWER_CUT);
	if (!random_below(&cutter->random, 6))
		crash_and_verify(cutter, sim, SIM_KILL);
}

static void run_with_cuts(struct cutter *cutter, struct load *load, uint64_t points)
{
	*cutter = (struct cutter){ .load = load, .oracles = load->oracles, .random = load->seed };
	/* A full cache, and a journal that has wrapped. */
	load_run(load, 300);
	load->rig.sim->observe = cut;
	load->rig.sim->context = cutter;
	for (uint64_t round = load->seed; cutter->points < points && !cutter->problem.message[0];
	     round++) {
		load_run(load, 30);
		if (round % 2)
			load_restart(load);
		else
			load_cycle_volume(load);
	}
}

START_TEST(no_crash_breaks_a_promise)
{
	struct load *load = load_create(1000 + _i);
	struct cutter cutter;

	run_with_cuts(&cutter, load, POINTS_PER_SEED);
	ck_assert_msg(!cutter.problem.message[0], "%s", cutter.problem.message);
	ck_assert_uint_ge(cutter.points, POINTS_PER_SEED);
	printf("%" PRIu64 " power cuts\n", cutter.points);
	load_destroy(load);
}
END_TEST

/* Drafts overwrite each other between flushes, during flushes, and while pages are in flight. */
START_TEST(no_crash_among_drafts_breaks_a_promise)
{
	struct load *load = load_create_writing(_i, false);
	struct cutter cutter = { .load = load, .oracles = load->oracles, .random = load->seed };

	load_run(load, 40);
	load->rig.sim->observe = cut;
	load->rig.sim->context = &cutter;
	load_run(load, 120);
	ck_assert_msg(!cutter.problem.message[0], "%s", cutter.problem.message);
	ck_assert_uint_ge(cutter.points, 160);
	load_destroy(load);
}
END_TEST

/* The next opening finds the drafts of earlier ones, for pages that have been numbered anew. */
START_TEST(old_drafts_do_no_harm)
{
	struct load *load = load_create_writing(_i, false);

	for (int round = 0; round < 30; round++) {
		load->depth = 1 + random_below(&load->random, 32);
		load_run(load, random_below(&load->random, 2) ? 2 : 150);
		load_crash(load, round % 4 ? SIM_POWER_CUT : SIM_KILL);
	}
	load_destroy(load);
}
END_TEST

/* The engine flushes in three places: the journal, the disks, and superblocks and recovery. */
START_TEST(a_missing_flush_is_noticed)
{
	struct cutter cutter = { 0 };

	for (uint64_t seed = 0; seed < 8 && !cutter.problem.message[0]; seed++) {
		struct load *load = load_create(seed);

		rig_ssd(&load->rig)->faults.ignores_flushes = _i == 0;
		rig_disk(&load->rig, 0)->faults.ignores_flushes = _i == 1;
		rig_ssd(&load->rig)->faults.ignores_blocking_flushes = _i == 2;
		run_with_cuts(&cutter, load, POINTS_PER_SEED);
		load_destroy(load);
	}
	ck_assert_str_ne(cutter.problem.message, "");
}
END_TEST

enum {
	DISK_VALUE = 0,
	DIRTY_VALUE = 7
};

struct outcomes {
	uint64_t random;
	unsigned int old_cache, no_cache, new_cache;
};

static void cut_format(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct outcomes *outcomes = sim->context;

	(void)disk;
	for (int trial = 0; trial < 30 && is_crash_point(io); trial++) {
		struct rig rig = { .sim = sim_crash(sim, SIM_POWER_CUT,
						    random_next(&outcomes->random)) };
		int result = rig_open(&rig);

		if (result) {
			ck_assert_msg(result == -EMEDIUMTYPE || result == -EBADMSG, "%s",
				      rig.error.message);
			outcomes->no_cache++;
		} else {
			bool is_new = rig_stats(&rig).capacity_blocks == 48;

			ck_assert_int_eq(rig_read(&rig, 0, 0, 20 * BLOCK, CLASS_SEQUENTIAL),
					 is_new ? DISK_VALUE : DIRTY_VALUE);
			++*(is_new ? &outcomes->new_cache : &outcomes->old_cache);
		}
		rig_destroy(&rig);
	}
}

START_TEST(a_cut_format_leaves_the_old_cache_none_or_the_new_one)
{
	struct outcomes outcomes = { 0 };
	bool reformat = _i;
	struct rig rig;

	rig_create(&rig, 1, 64 * BLOCK, 64 * BLOCK);
	if (reformat) {
		ck_assert_int_eq(rig_format(&rig, 32, 16, false), 0);
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_int_eq(rig_write(&rig, 0, 0, 20 * BLOCK, CLASS_TEMP, DIRTY_VALUE), 0);
		ck_assert_int_eq(rig_close(&rig), 0);
	}
	rig.sim->observe = cut_format;
	rig.sim->context = &outcomes;
	ck_assert_int_eq(rig_format(&rig, 48, 16, true), 0);
	ck_assert(outcomes.no_cache && outcomes.new_cache && !outcomes.old_cache == !reformat);
	rig_destroy(&rig);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache crashes");
	TCase *cases = tcase_create("cuts");
	TCase *drafts = tcase_create("drafts");

	tcase_add_loop_test(cases, no_crash_breaks_a_promise, 0,
			    getenv("DSS_LONG") ? LONG_SEEDS : SEEDS);
	tcase_add_loop_test(drafts, no_crash_among_drafts_breaks_a_promise, 0,
			    getenv("DSS_LONG") ? LONG_SEEDS : 8);
	tcase_add_loop_test(drafts, old_drafts_do_no_harm, 0, getenv("DSS_LONG") ? LONG_SEEDS : 2);
	tcase_add_loop_test(cases, a_missing_flush_is_noticed, 0, 3);
	tcase_add_loop_test(cases, a_cut_format_leaves_the_old_cache_none_or_the_new_one, 0, 2);
	suite_add_tcase(suite, cases);
	suite_add_tcase(suite, drafts);
	return suite;
}
