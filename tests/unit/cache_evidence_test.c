/* Unverified blocks and the disk's baseline, on simulated devices. */
#include <errno.h>
#include <string.h>

#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define DISK_BLOCKS 65536
#define CAPACITY 512
/* The cached blocks lie too far apart to share a read, and clear of the fingerprints. */
#define CACHED 100
#define FIRST 300
#define STRIDE 600
#define OLD 1
#define NEW 2

static struct rig rig;
static uint64_t last_read;
static unsigned int reads, reads_out_of_order;

static uint64_t offset_of(int index)
{
	return (FIRST + (uint64_t)index * STRIDE) * BLOCK;
}

static void overwrite(uint64_t offset, int value)
{
	uint8_t data[BLOCK];

	memset(data, value, sizeof(data));
	sim_overwrite(rig_disk(&rig, 0), offset, data, BLOCK);
}

static int get(int index)
{
	return rig_read(&rig, 0, offset_of(index), BLOCK, CLASS_RANDOM1);
}

static uint64_t unverified(void)
{
	return rig_volume_stats(&rig, 0).unverified_blocks;
}

static void watch_reads(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)sim;
	if (disk != rig_disk(&rig, 0) || io->operation != IO_READ)
		return;
	reads++;
	reads_out_of_order += io->offset < last_read;
	last_read = io->offset;
}

static void set_up(void)
{
	rig_create(&rig, 1, DISK_BLOCKS * BLOCK, 64 * BLOCK);
	for (int i = 0; i < CACHED; i++)
		overwrite(offset_of(i), OLD);
	ck_assert_int_eq(rig_format(&rig, CAPACITY, 128, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "paper"), 0);
	ck_assert_int_eq(rig_set(&rig, "ram", "1M"), 0);
	/* Not in disk order, so that the order of slots is not either. */
	for (int i = 0; i < 2 * CACHED; i++)
		ck_assert_int_eq(get(i * 37 % CACHED), OLD);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SAVE, 0, false), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_RELEASE, 0, false), 0);
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static void attach(void)
{
	ck_assert_int_eq(rig_attach(&rig, 0, (struct cache_attach_options){ 0 }), 0);
}

START_TEST(the_background_pass_goes_in_disk_order_and_drops_only_what_differs)
{
	overwrite(offset_of(50), NEW);
	attach();
	last_read = reads = reads_out_of_order = 0;
	rig.sim->observe = watch_reads;
	rig_idle(&rig, 5 * NS_PER_SECOND);
	ck_assert_uint_eq(unverified(), 0);
	ck_assert_uint_le(reads, CACHED);
	ck_assert_uint_eq(reads_out_of_order, 0);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).cached_blocks, CACHED - 1);

	reads = 0;
	for (int i = 0; i < CACHED; i++)
		ck_assert_int_eq(get(i), i == 50 ? NEW : OLD);
	ck_assert_uint_eq(reads, 1);
}
END_TEST

START_TEST(first_use_comes_before_the_background_pass)
{
	uint64_t offset = offset_of(CACHED - 1);
	struct cache_request prefetch = { .operation = CACHE_PREFETCH,
					  .io_class = CLASS_RANDOM1,
					  .offset = offset,
					  .length = BLOCK };

	overwrite(offset, NEW);
	attach();
	if (_i == 1)
		ck_assert_int_eq(rig_write(&rig, 0, offset, 512, CLASS_TEMP, NEW), 0);
	if (_i == 2)
		ck_assert_int_eq(rig_request(&rig, 0, prefetch), 0);
	if (_i == 3)
		ck_assert_int_eq(rig_read(&rig, 0, offset - BLOCK, 3 * BLOCK, CLASS_RANDOM1),
				 -EILSEQ);
	if (_i)
		ck_assert_uint_eq(rig_volume_stats(&rig, 0).stale_blocks, 1);
	ck_assert_int_eq(get(CACHED - 1), NEW);
	ck_assert_uint_gt(unverified(), CACHED / 2);
}
END_TEST

START_TEST(the_background_pass_yields_to_hosts_but_is_not_starved)
{
	attach();

	uint64_t before = unverified();
	uint64_t until_ns = rig.sim->now_ns + 2 * NS_PER_SECOND;

	while (rig.sim->now_ns < until_ns)
		ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCK, CLASS_SEQUENTIAL), 0);
	ck_assert_uint_ge(before - unverified(), 4);
	ck_assert_uint_le(before - unverified(), 10);
}
END_TEST

START_TEST(a_block_that_cannot_be_verified_is_not_served)
{
	uint64_t offset = offset_of(CACHED - 1);

	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .read = -EIO, .from = offset, .to = offset + BLOCK };
	attach();
	ck_assert_int_eq(get(CACHED - 1), -EIO);
	rig_idle(&rig, 5 * NS_PER_SECOND);
	ck_assert_uint_eq(unverified(), 0);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).cached_blocks, CACHED - 1);
}
END_TEST

/* Those stale blocks must not count against the disk, now that it has dirty data too. */
START_TEST(a_restart_half_way_trusts_nothing_more_and_refuses_nothing)
{
	for (int i = 0; i < CACHED; i++)
		overwrite(offset_of(i), NEW);
	attach();
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_TEMP, 7), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	ck_assert_int_eq(rig_set(&rig, "verify", "off"), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SAVE, 0, false), 0);
	ck_assert_uint_gt(unverified(), 0);
	if (_i)
		rig_crash(&rig, _i == 1 ? SIM_KILL : SIM_POWER_CUT);
	else
		ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	for (int i = CACHED - 1; i >= 0; i--)
		ck_assert_int_eq(get(i), NEW);
	ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCK, CLASS_TEMP), 7);
}
END_TEST

START_TEST(with_proof_a_restart_half_way_goes_on_where_it_was)
{
	rig_disk(&rig, 0)->proves = true;
	for (int i = 1; i < CACHED; i += 2)
		overwrite(offset_of(i), NEW);
	attach();
	while (unverified() > CACHED / 2)
		cache_wait(rig.cache, 1);
	if (_i)
		rig_crash(&rig, SIM_POWER_CUT);
	else
		ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_uint_gt(unverified(), CACHED / 4);
	if (!_i)
		ck_assert_uint_le(unverified(), CACHED / 2);
	for (int i = CACHED - 1; i >= 0; i--)
		ck_assert_int_eq(get(i), i % 2 ? NEW : OLD);

	rig_idle(&rig, 3 * NS_PER_SECOND);
	rig_crash(&rig, SIM_KILL);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_uint_eq(unverified(), 0);
}
END_TEST

START_TEST(turning_verification_off_ends_it)
{
	attach();
	ck_assert_int_eq(rig_set(&rig, "verify", "off"), 0);
	rig_idle(&rig, 100 * NS_PER_MS);
	ck_assert_uint_eq(unverified(), 0);
	ck_assert_uint_lt(rig_volume_stats(&rig, 0).disk.read.requests, CACHED / 2);
	ck_assert_int_eq(rig_set(&rig, "verify", "sometimes"), -EINVAL);
}
END_TEST

START_TEST(a_fingerprint_that_the_cache_wrote_counts_again_once_the_disk_is_quiet)
{
	attach();
	ck_assert_int_eq(rig_write(&rig, 0, offset_of(0), BLOCK, CLASS_TEMP, 7), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_SEQUENTIAL, 8), 0);
	rig_idle(&rig, 3 * NS_PER_SECOND);
	rig_crash(&rig, SIM_POWER_CUT);
	overwrite(0, 9);
	ck_assert_int_eq(rig_open(&rig), -ESTALE);
}
END_TEST

static unsigned int cuts;

static void cut_power_and_reopen(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	(void)disk;
	if (io->operation == IO_READ)
		return;

	struct rig after = { .sim = sim_crash(sim, cuts % 2 ? SIM_KILL : SIM_POWER_CUT, cuts) };

	after.sim->observe = NULL;
	cuts++;
	ck_assert_msg(!rig_open(&after), "at cut %u: %s", cuts, after.error.message);
	rig_destroy(&after);
}

START_TEST(the_caches_own_writes_never_look_foreign)
{
	static const uint64_t blocks[] = { 0, 1, 16, 256, DISK_BLOCKS - 1, 1000 };
	uint64_t random = 1;

	rig_disk(&rig, 0)->modified_ns = _i;
	attach();
	ck_assert_int_eq(rig_write(&rig, 0, offset_of(0), BLOCK, CLASS_TEMP, 7), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	cuts = 0;
	rig.sim->observe = cut_power_and_reopen;
	for (int round = 1; round <= 8; round++) {
		uint64_t offset = blocks[random_below(&random, 6)] * BLOCK;

		/* The second write meets the renewal that the first made due, at each of its steps.
		 */
		ck_assert_int_eq(rig_write(&rig, 0, offset, BLOCK, CLASS_SEQUENTIAL, round), 0);

		uint64_t flushes = rig_volume_stats(&rig, 0).disk.flush.requests;

		while (rig_volume_stats(&rig, 0).disk.flush.requests == flushes)
			cache_wait(rig.cache, 10);
		for (int poll = 1; poll < round; poll++)
			cache_poll(rig.cache);
		ck_assert_int_eq(rig_write(&rig, 0, offset, BLOCK, CLASS_SEQUENTIAL, 100 + round),
				 0);
	}
	rig.sim->observe = NULL;
	ck_assert_uint_gt(cuts, 50);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache evidence");
	TCase *cases = tcase_create("evidence");

	tcase_set_timeout(cases, 60);
	tcase_add_checked_fixture(cases, set_up, tear_down);
	tcase_add_test(cases, the_background_pass_goes_in_disk_order_and_drops_only_what_differs);
	tcase_add_loop_test(cases, first_use_comes_before_the_background_pass, 0, 4);
	tcase_add_test(cases, the_background_pass_yields_to_hosts_but_is_not_starved);
	tcase_add_test(cases, a_block_that_cannot_be_verified_is_not_served);
	tcase_add_loop_test(cases, a_restart_half_way_trusts_nothing_more_and_refuses_nothing, 0,
			    3);
	tcase_add_loop_test(cases, with_proof_a_restart_half_way_goes_on_where_it_was, 0, 2);
	tcase_add_test(cases, turning_verification_off_ends_it);
	tcase_add_test(cases,
		       a_fingerprint_that_the_cache_wrote_counts_again_once_the_disk_is_quiet);
	tcase_add_loop_test(cases, the_caches_own_writes_never_look_foreign, 0, 2);
	suite_add_tcase(suite, cases);
	return suite;
}
