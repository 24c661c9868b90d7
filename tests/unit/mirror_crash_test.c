/*
 * Cuts the power of a mirrored cache at every write and flush, and recovers each cut three times:
 * from both members, and from each alone. Members also fail, hang and are rebuilt meanwhile.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define POINTS_PER_SEED (getenv("DSS_LONG") ? 300 : 60)
/* One recovery in this many is itself cut at every write and flush. */
#define NESTING_ODDS (getenv("DSS_LONG") ? 100 : 1000)
#define NO_LOSS (-1)

struct cutter {
	const struct oracle *oracles;
	uint64_t random, points, recoveries;
	bool trusted[2]; /* it has every write, so the other may be lost */
	bool nested, power_was_cut;
	uint64_t fail_at; /* the point at which `victim` gets its faults, or 0 */
	struct sim_disk *victim;
	struct sim_faults faults;
	struct error problem;
};

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io);

static struct oracle *copy_oracles(const struct oracle *oracles)
{
	return memcpy(must_allocate(RIG_VOLUMES * sizeof(*oracles)), oracles,
		      RIG_VOLUMES * sizeof(*oracles));
}

/* Whatever a recovery from both has served, each must have from then on. */
static const char *verify_levelled(struct rig *rig, struct oracle *oracles, bool power_was_cut,
				   int lost)
{
	static _Alignas(CACHE_BLOCK_SIZE)
		uint8_t space[2 * RIG_VOLUMES][ORACLE_MAX_SECTORS * ORACLE_SECTOR];
	uint8_t *before[] = { space[0], space[1] };
	uint8_t *after[] = { space[2], space[3] };
	const char *problem = load_verify(rig, oracles, power_was_cut, before);

	if (problem)
		return problem;
	if (rig_stats(rig).mirror.degraded || rig_stats(rig).mirror.mended_blocks)
		return "a crash has cost a member, or left it a bad block";
	rig->sim->observe = NULL;
	rig_crash(rig, SIM_KILL);
	rig_plug(rig, lost, false);
	problem = load_verify(rig, oracles, power_was_cut, after);
	for (int volume = 0; volume < RIG_VOLUMES && !problem; volume++)
		if (memcmp(before[volume], after[volume], volume_size(rig->volumes[volume])) != 0)
			return "the members differ after recovery";
	return problem;
}

static void crash_and_verify(struct cutter *cutter, const struct sim *sim, enum sim_crash kind,
			     int lost)
{
	struct rig rig = { .sim = sim_crash(sim, kind, random_next(&cutter->random)) };
	struct oracle *oracles = copy_oracles(cutter->oracles);
	struct cutter inner = *cutter;
	bool whole = lost == NO_LOSS && cutter->trusted[0] && cutter->trusted[1];
	const char *problem;

	inner.nested = true;
	inner.fail_at = 0;
	inner.power_was_cut |= kind == SIM_POWER_CUT;
	if (lost != NO_LOSS) {
		rig_plug(&rig, lost, false);
		inner.trusted[lost] = false;
	}
	if (!cutter->nested && !random_below(&cutter->random, NESTING_ODDS)) {
		rig.sim->observe = cut;
		rig.sim->context = &inner;
	}
	if (whole && !rig.sim->observe)
		problem = verify_levelled(&rig, oracles, inner.power_was_cut,
					  (int)random_below(&cutter->random, 2));
	else
		problem = load_verify(&rig, oracles, inner.power_was_cut, NULL);
	cutter->recoveries = inner.recoveries + 1;
	cutter->problem = inner.problem;
	if (problem)
		error_set(&cutter->problem, 0, "point %" PRIu64 ", %s%s, member %d lost: %s",
			  cutter->points, kind == SIM_KILL ? "kill" : "power cut",
			  cutter->nested ? " in recovery" : "", lost, problem);
	rig_destroy(&rig);
	free(oracles);
}

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct cutter *cutter = sim->context;

	(void)disk;
	if (!io_changes_data(io) && io->operation != IO_FLUSH)
		return;
	if (++cutter->points == cutter->fail_at) {
		cutter->victim->faults = cutter->faults;
		cutter->trusted[cutter->victim != sim->disks] = false;
	}
	for (int lost = NO_LOSS; lost < 2 && !cutter->problem.message[0]; lost++) {
		if (lost != NO_LOSS && !cutter->trusted[!lost])
			continue;
		crash_and_verify(cutter, sim, SIM_POWER_CUT, lost);
		if (!random_below(&cutter->random, 6) && !cutter->problem.message[0])
			crash_and_verify(cutter, sim, SIM_KILL, lost);
	}
}

static struct load *start_cutting(struct cutter *cutter, struct load *load)
{
	*cutter = (struct cutter){ load->oracles, .random = load->seed, .trusted = { true, true } };
	/* A full cache, and a journal that has wrapped. */
	load_run(load, 300);
	load->rig.sim->observe = cut;
	load->rig.sim->context = cutter;
	return load;
}

static void end_cutting(struct cutter *cutter, struct load *load)
{
	ck_assert_msg(!cutter->problem.message[0], "%s", cutter->problem.message);
	printf("%" PRIu64 " points, %" PRIu64 " recoveries\n", cutter->points, cutter->recoveries);
	load_destroy(load);
}

static void run_whole(struct cutter *cutter, struct load *load)
{
	for (uint64_t round = load->seed;
	     cutter->points < POINTS_PER_SEED && !cutter->problem.message[0]; round++) {
		load_run(load, 20);
		if (round % 2)
			load_restart(load);
		else
			load_cycle_volume(load);
	}
}

START_TEST(either_member_keeps_every_promise)
{
	struct cutter cutter;
	struct load *load = start_cutting(&cutter, load_create_mirrored(3000 + _i));

	run_whole(&cutter, load);
	end_cutting(&cutter, load);
}
END_TEST

START_TEST(either_member_has_the_drafts)
{
	struct cutter cutter;
	struct load *load = start_cutting(&cutter, load_create_writing(4 + _i, true));

	load_run(load, 25);
	end_cutting(&cutter, load);
}
END_TEST

START_TEST(a_member_that_ignores_flushes_is_noticed)
{
	struct cutter cutter = { 0 };

	for (uint64_t seed = 0; seed < 8 && !cutter.problem.message[0]; seed++) {
		struct load *load = start_cutting(&cutter, load_create_mirrored(seed));

		rig_member(&load->rig, _i)->faults.ignores_flushes = true;
		run_whole(&cutter, load);
		load_destroy(load);
	}
	ck_assert_str_ne(cutter.problem.message, "");
}
END_TEST

static void plan_failure(struct cutter *cutter, struct load *load, int member, uint64_t within)
{
	static const struct sim_faults faults[] = {
		{ .read = -EIO, .write = -EIO, .flush = -EIO },
		{ .write = -ENOSPC },
		{ .flush = -EIO },
		{ .stalled = true },
	};

	cutter->victim = rig_member(&load->rig, member);
	cutter->faults = faults[load->seed * 3 % 4];
	cutter->fail_at = cutter->points + 1 + random_below(&cutter->random, within);
}

/* No request may fail meanwhile, and every read is checked. */
static void lose_and_rebuild(struct cutter *cutter, struct load *load, int member)
{
	struct rig *rig = &load->rig;
	struct cache_job job = { CACHE_JOB_ADD_MEMBER,
				 .new_member = rig_member(rig, member)->path };

	ck_assert_int_eq(
		rig_set(rig, "degraded", load->seed / 4 % 2 ? "writethrough" : "writeback"), 0);
	plan_failure(cutter, load, member, 40);
	while (!rig_stats(rig).mirror.degraded)
		load_run(load, 1);
	load_run(load, 15);
	cutter->victim->faults = (struct sim_faults){ 0 };
	while (cutter->victim->open)
		cache_wait(rig->cache, -1);
	cache_start_job(rig->cache, &job);
	while (job.result == -EINPROGRESS) {
		if (load->in_flight < 2)
			load_run(load, 1);
		cache_wait(rig->cache, -1);
	}
	ck_assert_msg(!job.result, "%s", job.error.message);
	cutter->trusted[member] = true;
}

START_TEST(no_cut_breaks_a_promise_while_a_member_fails_and_is_rebuilt)
{
	struct cutter cutter;
	struct load *load = start_cutting(&cutter, load_create_mirrored(4000 + _i));

	lose_and_rebuild(&cutter, load, (_i + _i / 8) % 2);
	load_run(load, 5);
	end_cutting(&cutter, load);
}
END_TEST

static void fail_only(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct cutter *cutter = sim->context;

	(void)io;
	if (disk == cutter->victim && ++cutter->points == cutter->fail_at)
		cutter->victim->faults = cutter->faults;
}

/* The same run each time: load, a stop, a start and more load, with the failure one I/O later. */
START_TEST(a_member_may_die_at_any_of_its_requests)
{
	bool reached = true;

	for (uint64_t point = 1; reached; point++) {
		struct load *load = load_create_mirrored(5000 + _i / 2);
		struct rig *rig = &load->rig;
		struct cutter cutter = { .fail_at = point,
					 .victim = rig_member(rig, _i % 2),
					 .faults = { .read = -EIO, .write = -EIO, .flush = -EIO } };

		rig->sim->observe = fail_only;
		rig->sim->context = &cutter;
		load_run(load, 12);
		ck_assert_int_eq(rig_close(rig), 0);
		ck_assert_msg(!rig_open(rig), "point %" PRIu64 ": %s", point, rig->error.message);
		load_run(load, 6);
		load_drain(load);
		reached = cutter.points >= point;
		ck_assert(reached || point > 50);
		/* The member works again after the crash, and must not be believed. */
		rig->sim->observe = NULL;
		load_crash(load, point % 2 ? SIM_KILL : SIM_POWER_CUT);
		load_destroy(load);
	}
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("mirror crashes");
	TCase *cases = tcase_create("cuts");
	bool longer = getenv("DSS_LONG");

	tcase_add_loop_test(cases, either_member_keeps_every_promise, 0, longer ? 60 : 1);
	tcase_add_loop_test(cases, either_member_has_the_drafts, 0, longer ? 60 : 2);
	tcase_add_loop_test(cases, a_member_that_ignores_flushes_is_noticed, 0, 2);
	tcase_add_loop_test(cases, no_cut_breaks_a_promise_while_a_member_fails_and_is_rebuilt, 0,
			    longer ? 64 : 2);
	tcase_add_loop_test(cases, a_member_may_die_at_any_of_its_requests, 0, longer ? 16 : 1);
	suite_add_tcase(suite, cases);
	return suite;
}
