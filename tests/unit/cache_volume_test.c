/* Which disk is which, and what an operator can do to one. */
#include <errno.h>
#include <string.h>

#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/unit.h"

#define FIRST_SIZE (100 * BLOCK + 1024)

static const struct cache_attach_options plainly, adopting = { .adopt = true };
static struct rig rig;

/* On each disk, block 0 is clean and block 1 is dirty. The cache is open; the disks are not. */
static void set_up(void)
{
	rig_create(&rig, 1, FIRST_SIZE, 100 * BLOCK);
	ck_assert_int_eq(rig_format(&rig, 64, 32, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "paper"), 0);
	for (int volume = 0; volume < RIG_VOLUMES; volume++) {
		ck_assert_int_eq(rig_write(&rig, volume, 0, BLOCK, CLASS_SEQUENTIAL, 10 + volume),
				 0);
		ck_assert_int_eq(rig_read(&rig, volume, 0, BLOCK, CLASS_TEMP), 10 + volume);
		ck_assert_int_eq(rig_write(&rig, volume, BLOCK, BLOCK, CLASS_TEMP, 20 + volume), 0);
	}
	ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_open_with(&rig, (struct cache_open_options){ 0 }), 0);
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static int get(int volume, int block)
{
	return rig_read(&rig, volume, block * BLOCK, BLOCK, CLASS_SEQUENTIAL);
}

static void assert_intact(int volume)
{
	ck_assert_msg(!rig_attach(&rig, volume, plainly), "%s", rig.error.message);
	ck_assert_uint_eq(rig_volume_stats(&rig, volume).cached_blocks, 2);
	ck_assert_int_eq(get(volume, 1), 20 + volume);
}

static void swap_names(void)
{
	const char *first = rig_disk(&rig, 0)->path;

	rig_disk(&rig, 0)->path = rig_disk(&rig, 1)->path;
	rig_disk(&rig, 1)->path = first;
}

START_TEST(swapped_names_are_refused)
{
	swap_names();
	ck_assert_int_eq(rig_attach(&rig, 0, plainly), -EXDEV);
	ck_assert_ptr_nonnull(strstr(rig.error.message, "swapped"));
	ck_assert_int_eq(rig_attach(&rig, 1, plainly), -EXDEV);
	swap_names();
	assert_intact(0);
	assert_intact(1);
}
END_TEST

START_TEST(a_disk_may_follow_its_lun_to_another_name)
{
	swap_names();
	ck_assert_int_eq(
		rig_attach(&rig, 0, (struct cache_attach_options){ .label = rig_paths[1] }), 0);
	ck_assert_int_eq(get(0, 1), 21);
}
END_TEST

START_TEST(a_stranger_at_a_known_path_is_refused_unless_adopted)
{
	rig_disk(&rig, 0)->identity = "stranger";
	ck_assert_int_eq(rig_attach(&rig, 0, plainly), -EXDEV);
	if (_i)
		rig_disk(&rig, 0)->identity = rig_paths[0];
	ck_assert_int_eq(rig_attach(&rig, 0, _i ? plainly : adopting), 0);
	ck_assert_int_eq(get(0, 1), 20);
}
END_TEST

START_TEST(a_removed_disks_blocks_never_show_on_its_successor)
{
	rig.volumes[0] = cache_find_volume(rig.cache, rig_paths[0]);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, false), -ENODEV);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, true), 0);
	ck_assert_ptr_null(cache_volume(rig.cache, 0));

	rig_disk(&rig, 0)->identity = "successor";
	sim_overwrite(rig_disk(&rig, 0), 0, NULL, FIRST_SIZE);
	ck_assert_int_eq(rig_attach(&rig, 0, plainly), 0);
	ck_assert_uint_eq(volume_number(rig.volumes[0]), 0);
	rig_crash(&rig, SIM_POWER_CUT);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(get(0, 0), 0);
	ck_assert_int_eq(get(0, 1), 0);
	ck_assert_int_eq(get(1, 1), 21);
}
END_TEST

/* The first disk has a time of modification, as a file does; on the second only a sample tells. */
START_TEST(writes_behind_the_caches_back_are_noticed)
{
	sim_overwrite(rig_disk(&rig, _i), _i ? 0 : 50 * BLOCK, NULL, BLOCK);
	rig_disk(&rig, 0)->modified_ns += !_i;
	ck_assert_int_eq(rig_attach(&rig, _i, plainly), -ESTALE);
	ck_assert_uint_eq(rig_stats(&rig).cached_blocks, 4);
	ck_assert_int_eq(rig_attach(&rig, _i, adopting), 0);
	ck_assert_int_eq(get(_i, 0), _i ? 0 : 10);
	ck_assert_uint_eq(rig_volume_stats(&rig, _i).stale_blocks, _i);
	ck_assert_int_eq(get(_i, 1), 20 + _i);
}
END_TEST

START_TEST(a_flushed_disk_may_be_used_elsewhere)
{
	ck_assert_int_eq(rig_attach(&rig, 1, plainly), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 1, false), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_RELEASE, 1, false), 0);
	sim_overwrite(rig_disk(&rig, 1), 0, NULL, 2 * BLOCK);
	ck_assert_int_eq(rig_attach(&rig, 1, plainly), 0);
	ck_assert_int_eq(get(1, 1), 0);
}
END_TEST

START_TEST(a_disk_may_grow_but_not_shrink)
{
	sim_resize(rig_disk(&rig, 0), 50 * BLOCK);
	ck_assert_int_eq(rig_attach(&rig, 0, plainly), -ERANGE);
	sim_resize(rig_disk(&rig, 0), FIRST_SIZE);
	assert_intact(0);

	/* The short last block is in the cache, dirty or clean. */
	ck_assert_int_eq(rig_write(&rig, 0, 100 * BLOCK, 1024, CLASS_TEMP, 3), 0);
	if (_i)
		ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	sim_resize(rig_disk(&rig, 0), 200 * BLOCK);
	ck_assert_int_eq(rig_write(&rig, 0, 150 * BLOCK, BLOCK, CLASS_TEMP, 4), -EINVAL);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_GROW, 0, false), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 150 * BLOCK, BLOCK, CLASS_TEMP, 4), 0);
	rig_crash(&rig, SIM_KILL);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(get(0, 150), 4);
	ck_assert_int_eq(rig_read(&rig, 0, 100 * BLOCK, 1024, CLASS_TEMP), 3);
	ck_assert_int_eq(rig_read(&rig, 0, 100 * BLOCK + 1024, 3072, CLASS_TEMP), 0);
}
END_TEST

START_TEST(a_dirty_short_block_spares_what_the_disk_has_gained)
{
	struct sim_disk *disk = rig_disk(&rig, 0);
	uint8_t gained[3072];
	uint8_t found[sizeof(gained)];

	assert_intact(0);
	ck_assert_int_eq(rig_write(&rig, 0, 100 * BLOCK, 1024, CLASS_TEMP, 3), 0);
	if (_i)
		ck_assert_int_eq(rig_job(&rig, CACHE_JOB_RELEASE, 0, false), 0);
	sim_resize(disk, 200 * BLOCK);
	memset(gained, 0x5a, sizeof(gained));
	sim_overwrite(disk, FIRST_SIZE, gained, sizeof(gained));
	ck_assert_int_eq(
		_i ? rig_attach(&rig, 0, plainly) : rig_job(&rig, CACHE_JOB_GROW, 0, false), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 150 * BLOCK, BLOCK, CLASS_TEMP, 4), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_int_eq(rig_read(&rig, 0, 100 * BLOCK, 1024, CLASS_TEMP), 3);
	image_read(&disk->durable, FIRST_SIZE, found, sizeof(found));
	ck_assert_mem_eq(found, gained, sizeof(gained));
}
END_TEST

static void wake_first_disk_after_second(struct sim *sim, const struct sim_disk *disk,
					 const struct io *io)
{
	(void)sim;
	if (disk == rig_disk(&rig, 1) && io->operation == IO_FLUSH)
		rig_disk(&rig, 0)->faults.stalled = false;
}

START_TEST(closing_flushes_the_other_disks_while_one_hangs)
{
	for (int volume = 0; volume < 2; volume++)
		assert_intact(volume);
	for (int volume = 0; volume < 2; volume++)
		ck_assert_int_eq(rig_write(&rig, volume, 8 * BLOCK, BLOCK, CLASS_SEQUENTIAL, 1), 0);
	rig_disk(&rig, 0)->faults.stalled = true;
	rig.sim->observe = wake_first_disk_after_second;
	ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert(!rig_disk(&rig, 0)->faults.stalled);
}
END_TEST

START_TEST(a_read_only_disk_is_never_written)
{
	ck_assert_int_eq(rig_attach(&rig, 0, (struct cache_attach_options){ .read_only = true }),
			 0);
	ck_assert_int_eq(get(0, 1), 20);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_TEMP, 1), -EROFS);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -ENODEV);
	rig_idle(&rig, 100 * NS_PER_SECOND);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).disk.write.requests, 0);
}
END_TEST

START_TEST(an_absent_disks_dirty_blocks_outlast_any_load)
{
	ck_assert_int_eq(rig_attach(&rig, 1, plainly), 0);
	for (int pass = 0; pass < 3; pass++)
		ck_assert_int_eq(rig_write(&rig, 1, 0, 100 * BLOCK, CLASS_TEMP, 1), 0);
	ck_assert_int_eq(rig_attach(&rig, 0, plainly), 0);
	ck_assert_int_eq(get(0, 1), 20);
}
END_TEST

START_TEST(a_device_serves_one_purpose)
{
	struct volume *volume;

	assert_intact(0);
	ck_assert_int_eq(cache_attach(rig.cache, rig_paths[0], &plainly, &volume, NULL), -EBUSY);
	ck_assert_int_eq(cache_attach(rig.cache, RIG_SSD, &plainly, &volume, NULL), -EINVAL);
	ck_assert_int_eq(rig_format(&rig, 64, 32, true), -EBUSY);
	ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_format(&rig, 64, 32, false), -ENOTEMPTY);
}
END_TEST

START_TEST(settings_and_notes_are_stored)
{
	static const char huge[200000];
	size_t length;

	assert_intact(1);
	ck_assert_int_eq(rig_set(&rig, "Mode", "write-through"), 0);
	ck_assert_int_eq(rig_set(&rig, "idle_clean", "off"), 0);
	ck_assert_int_eq(rig_set(&rig, "idle_clean", "5ms"), -EINVAL);
	ck_assert_int_eq(rig_set(&rig, "colour", "red"), -ENOENT);
	ck_assert_int_eq(cache_set_note(rig.cache, rig.volumes[1], "note", 4), 0);
	ck_assert_int_eq(cache_set_note(rig.cache, NULL, huge, sizeof(huge)), -ENOSPC);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SAVE, 0, false), 0);
	rig_crash(&rig, SIM_POWER_CUT);
	ck_assert_int_eq(rig_open(&rig), 0);

	const struct cache_settings *settings = cache_get_settings(rig.cache);

	ck_assert(settings->write_through && !settings->idle_clean_seconds);
	ck_assert_int_eq(settings->policy.kind, POLICY_PAPER);
	ck_assert_mem_eq(cache_get_note(rig.cache, rig.volumes[1], &length), "note", 4);
	ck_assert_uint_eq(length, 4);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache volumes");
	TCase *cases = tcase_create("operations");

	tcase_add_checked_fixture(cases, set_up, tear_down);
	tcase_add_test(cases, swapped_names_are_refused);
	tcase_add_test(cases, a_disk_may_follow_its_lun_to_another_name);
	tcase_add_loop_test(cases, a_stranger_at_a_known_path_is_refused_unless_adopted, 0, 2);
	tcase_add_test(cases, a_removed_disks_blocks_never_show_on_its_successor);
	tcase_add_loop_test(cases, writes_behind_the_caches_back_are_noticed, 0, 2);
	tcase_add_test(cases, a_flushed_disk_may_be_used_elsewhere);
	tcase_add_loop_test(cases, a_disk_may_grow_but_not_shrink, 0, 2);
	tcase_add_loop_test(cases, a_dirty_short_block_spares_what_the_disk_has_gained, 0, 2);
	tcase_add_test(cases, closing_flushes_the_other_disks_while_one_hangs);
	tcase_add_test(cases, a_read_only_disk_is_never_written);
	tcase_add_test(cases, an_absent_disks_dirty_blocks_outlast_any_load);
	tcase_add_test(cases, a_device_serves_one_purpose);
	tcase_add_test(cases, settings_and_notes_are_stored);
	suite_add_tcase(suite, cases);
	return suite;
}
