/* Enlarging a cache: what it keeps, what it refuses, and a power cut at every write and flush. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/format.h"
#include "backing/metadata/geometry.h"
#include "classifier/class.h"
#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define SEEDS 4
#define LONG_SEEDS 60
#define TRIALS 16
#define CAPACITY 64
#define SPARE 16
#define WRITTEN 24
#define MIB (UINT64_C(1) << 20)

static unsigned int members_of(const struct rig *rig)
{
	return rig_has_mirror(rig) ? 2 : 1;
}

static void resize(struct rig *rig, uint64_t size)
{
	for (unsigned int i = 0; i < members_of(rig); i++)
		sim_resize(rig_member(rig, (int)i), size);
}

static int grow(struct rig *rig, struct cache_growth growth)
{
	growth.memory_bytes = growth.memory_bytes ? growth.memory_bytes : UINT64_MAX - 1;

	int result = rig_open_with(rig, (struct cache_open_options){ .growth = &growth });

	return result ? result : rig_close(rig);
}

struct cutter {
	const struct oracle *oracles;
	uint64_t random, old_capacity, cached, dirty;
	unsigned int old_caches, new_caches;
	bool nested, has_flushed;
};

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io);

/* `absent` is a member, or -1. After a kill, the recovery is itself cut at each of its writes. */
static void verify_crash(struct cutter *cutter, const struct sim *sim, enum sim_crash kind,
			 int absent)
{
	struct rig rig = { .sim = sim_crash(sim, kind, random_next(&cutter->random)) };
	struct oracle *oracles = must_allocate(RIG_VOLUMES * sizeof(*oracles));
	struct cutter inner = *cutter;

	memcpy(oracles, cutter->oracles, RIG_VOLUMES * sizeof(*oracles));
	if (absent >= 0)
		rig_plug(&rig, absent, false);
	ck_assert_msg(!rig_open_with(&rig, (struct cache_open_options){ .read_only = true }), "%s",
		      rig.error.message);

	struct cache_stats stats = rig_stats(&rig);

	ck_assert(stats.cached_blocks == cutter->cached && stats.dirty_blocks == cutter->dirty);
	++*(stats.capacity_blocks == cutter->old_capacity ? &cutter->old_caches
							  : &cutter->new_caches);
	rig_close(&rig);
	if (kind == SIM_KILL) {
		inner.nested = true;
		rig.sim->observe = cut;
		rig.sim->context = &inner;
		ck_assert_int_eq(rig_open_with(&rig, (struct cache_open_options){ 0 }), 0);
		rig.sim->observe = NULL;
		rig_close(&rig);
	}

	const char *problem = load_verify(&rig, oracles, true, NULL);

	ck_assert_msg(!problem, "%s", problem);
	rig_destroy(&rig);
	free(oracles);
}

static void cut(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	struct cutter *cutter = sim->context;
	bool mirrored = rig_has_mirror(&(struct rig){ .sim = sim });

	(void)disk;
	if (!io_changes_data(io) && io->operation != IO_FLUSH)
		return;
	verify_crash(cutter, sim, SIM_POWER_CUT, -1);
	if (cutter->nested) {
		/* Until its first flush, what the killed process wrote may be lost too. */
		for (int i = 0; i < TRIALS && io->operation == IO_FLUSH && !cutter->has_flushed;
		     i++)
			verify_crash(cutter, sim, SIM_POWER_CUT, -1);
		cutter->has_flushed |= io->operation == IO_FLUSH;
		return;
	}
	if (mirrored)
		verify_crash(cutter, sim, SIM_POWER_CUT, (int)random_below(&cutter->random, 2));
	if (!random_below(&cutter->random, getenv("DSS_LONG") ? 4 : 60))
		verify_crash(cutter, sim, SIM_KILL, -1);
}

static void stop(struct load *load)
{
	load_drain(load);
	load_restart(load);
	ck_assert_int_eq(rig_close(&load->rig), 0);
}

/* By a little, so that a few blocks move, or so much that the journal covers every old slot. */
START_TEST(a_cut_leaves_the_old_cache_or_the_new_one)
{
	static const uint64_t extra_mib[] = { 1, 4, 100 };
	struct load *load = _i % 2 ? load_create_mirrored(_i) : load_create(_i);
	struct rig *rig = &load->rig;

	load_run(load, 400);
	stop(load);
	ck_assert_int_eq(rig_open_with(rig, (struct cache_open_options){ .read_only = true }), 0);

	struct cache_stats before = rig_stats(rig);
	struct cutter cutter = { load->oracles, _i, before.capacity_blocks, before.cached_blocks,
				 .dirty = before.dirty_blocks };

	rig_close(rig);
	rig_ssd(rig)->discard = _i % 3 ? SIM_NO_DISCARD : SIM_DISCARD_TO_GARBAGE;
	resize(rig, before.size + extra_mib[_i % 3] * MIB);
	rig->sim->observe = cut;
	rig->sim->context = &cutter;
	ck_assert_msg(
		!grow(rig, (struct cache_growth){ .spare_slots = _i % 3 ? 0 : load->spare_slots }),
		"%s", rig->error.message);
	rig->sim->observe = NULL;
	ck_assert(cutter.old_caches && cutter.new_caches);
	printf("%u cuts left the old cache, and %u the new\n", cutter.old_caches,
	       cutter.new_caches);

	ck_assert_int_eq(rig_open_with(rig, (struct cache_open_options){ .check_metadata = true }),
			 0);
	ck_assert_uint_eq(rig_stats(rig).mended_metadata_blocks, 0);
	rig_close(rig);
	ck_assert_int_eq(rig_open(rig), 0);
	load_run(load, 400);
	load_crash(load, SIM_POWER_CUT);
	load_destroy(load);
}
END_TEST

static struct rig rig;
static struct geometry old;

static void prepare(bool mirrored)
{
	rig_create(&rig, 1, 256 * BLOCK, 256 * BLOCK);
	if (mirrored)
		rig_add_mirror(&rig);
	ck_assert(geometry_for_capacity(&old, CAPACITY, SPARE));
	ck_assert(!rig_format(&rig, CAPACITY, SPARE, false) && !rig_open(&rig));
	ck_assert(!rig_set(&rig, "policy", "paper") && !rig_set(&rig, "idle_clean", "off"));
	ck_assert_int_eq(rig_set(&rig, "degraded", "writeback"), 0);
	for (int block = 0; block < WRITTEN; block++)
		ck_assert_int_eq(rig_write(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP, block + 1),
				 0);
	ck_assert_int_eq(rig_close(&rig), 0);
}

/* Returns the capacity. */
static uint64_t assert_kept(int first_block)
{
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, WRITTEN);
	ck_assert_uint_eq(cache_get_settings(rig.cache)->idle_clean_seconds, 0);
	for (int block = first_block; block < WRITTEN; block++)
		ck_assert_int_eq(rig_read(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP), block + 1);

	uint64_t capacity = rig_stats(&rig).capacity_blocks;

	ck_assert_int_eq(rig_close(&rig), 0);
	return capacity;
}

static void forbid_writes(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)sim;
	ck_assert_msg(!io_changes_data(io), "%s was written", disk->path);
}

static void assert_refused(struct cache_growth growth, int result, const char *words)
{
	rig.sim->observe = forbid_writes;
	ck_assert_int_eq(grow(&rig, growth), result);
	ck_assert_msg(strstr(rig.error.message, words), "%s", rig.error.message);
	rig.sim->observe = NULL;
}

START_TEST(a_refusal_writes_nothing)
{
	prepare(true);
	assert_refused((struct cache_growth){ 0 }, -ERANGE, "no room to grow");
	sim_resize(rig_ssd(&rig), 8 * MIB);
	assert_refused((struct cache_growth){ 0 }, -ERANGE, RIG_MIRROR " has no room");
	resize(&rig, 8 * MIB);
	assert_refused((struct cache_growth){ .size = old.size - BLOCK }, -ERANGE, "cannot shrink");
	assert_refused((struct cache_growth){ .size = old.size }, -ERANGE, "or more");
	assert_refused((struct cache_growth){ .size = 9 * MIB }, -ERANGE, "has only");
	assert_refused((struct cache_growth){ .memory_bytes = 1000 }, -ENOMEM, "RAM");
	rig_plug(&rig, 1, false);
	assert_refused((struct cache_growth){ 0 }, -ENODEV, "degraded");
	rig_plug(&rig, 1, true);
	ck_assert_uint_eq(assert_kept(0), CAPACITY);
	rig_destroy(&rig);
}
END_TEST

START_TEST(the_least_steps_keep_everything)
{
	uint64_t capacity = CAPACITY;
	unsigned int steps = 0;

	prepare(false);
	rig_ssd(&rig)->is_file = true;
	for (uint64_t size = old.size; steps < 30; size += BLOCK) {
		int result =
			grow(&rig, (struct cache_growth){ .size = size, .spare_slots = SPARE });

		if (result == -ERANGE)
			continue;
		ck_assert_int_eq(result, 0);
		ck_assert_uint_eq(rig_ssd(&rig)->size, size);

		uint64_t larger = assert_kept(0);

		ck_assert_uint_gt(larger, capacity);
		capacity = larger;
		steps++;
	}
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_damaged_block_is_moved_from_the_other_member)
{
	prepare(true);
	sim_overwrite(rig_ssd(&rig), old.data_offset, NULL, BLOCK);
	rig_ssd(&rig)->faults = (struct sim_faults){ .read = _i ? -EIO : 0,
						     .from = old.data_offset + BLOCK,
						     .to = old.data_offset + 2 * BLOCK };
	resize(&rig, 8 * MIB);
	ck_assert_int_eq(grow(&rig, (struct cache_growth){ 0 }), 0);
	rig_plug(&rig, 1, false);
	ck_assert_uint_gt(assert_kept(0), CAPACITY);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_damaged_dirty_block_waits_for_a_check)
{
	prepare(false);
	ck_assert_uint_eq(rig_find_on_ssd(&rig, 1), old.data_offset);
	sim_overwrite(rig_ssd(&rig), old.data_offset, NULL, BLOCK);
	resize(&rig, 8 * MIB);
	ck_assert_int_eq(grow(&rig, (struct cache_growth){ 0 }), -EBADMSG);
	ck_assert_uint_eq(assert_kept(1), CAPACITY);
	ck_assert(!rig_open(&rig) && !rig_job(&rig, CACHE_JOB_SCRUB, 0, false) && !rig_close(&rig));
	ck_assert_int_eq(grow(&rig, (struct cache_growth){ 0 }), 0);
	ck_assert_uint_gt(assert_kept(1), CAPACITY);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCK, CLASS_TEMP), -EBADMSG);
	rig_destroy(&rig);
}
END_TEST

START_TEST(new_space_that_fails_leaves_the_old_cache)
{
	prepare(false);
	resize(&rig, 8 * MIB);
	rig_ssd(&rig)->faults = (struct sim_faults){ .write = -ENOSPC,
						     .from = (_i ? 7 * MIB : old.size),
						     .to = 8 * MIB };
	ck_assert_int_eq(grow(&rig, (struct cache_growth){ 0 }), -ENOSPC);
	ck_assert_uint_eq(assert_kept(0), CAPACITY);
	rig_ssd(&rig)->faults.write = 0;
	ck_assert_int_eq(grow(&rig, (struct cache_growth){ 0 }), 0);
	ck_assert_uint_gt(assert_kept(0), CAPACITY);
	rig_destroy(&rig);
}
END_TEST

/* The second cut is what a first ring that was written too early would not survive. */
static void kill_then_cut(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)disk;
	if (io->operation == IO_FLUSH)
		verify_crash(sim->context, sim, SIM_KILL, -1);
}

START_TEST(a_kill_and_then_a_cut_leave_one_of_them_too)
{
	struct load *load = load_create(100 + _i);

	load_run(load, 400);
	stop(load);
	ck_assert(!rig_open_with(&load->rig, (struct cache_open_options){ .read_only = true }));

	struct cache_stats before = rig_stats(&load->rig);
	struct cutter cutter = { load->oracles, _i, before.capacity_blocks, before.cached_blocks,
				 .dirty = before.dirty_blocks };

	rig_close(&load->rig);
	resize(&load->rig, before.size + 4 * MIB);
	load->rig.sim->observe = kill_then_cut;
	load->rig.sim->context = &cutter;
	ck_assert_int_eq(grow(&load->rig, (struct cache_growth){ 0 }), 0);
	ck_assert(cutter.old_caches && cutter.new_caches);
	load_destroy(load);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("growing a cache");
	TCase *cases = tcase_create("grow");

	tcase_add_loop_test(cases, a_cut_leaves_the_old_cache_or_the_new_one, 0,
			    getenv("DSS_LONG") ? LONG_SEEDS : SEEDS);
	tcase_add_loop_test(cases, a_kill_and_then_a_cut_leave_one_of_them_too, 0,
			    getenv("DSS_LONG") ? SEEDS : 1);
	tcase_add_test(cases, a_refusal_writes_nothing);
	tcase_add_test(cases, the_least_steps_keep_everything);
	tcase_add_loop_test(cases, a_damaged_block_is_moved_from_the_other_member, 0, 2);
	tcase_add_test(cases, a_damaged_dirty_block_waits_for_a_check);
	tcase_add_loop_test(cases, new_space_that_fails_leaves_the_old_cache, 0, 2);
	suite_add_tcase(suite, cases);
	return suite;
}
