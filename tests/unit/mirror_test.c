/* What a mirror does about damage, lost members, members that return, and the operator. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/format.h"
#include "backing/metadata/geometry.h"
#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define CAPACITY 64
#define SPARE 32
#define THIRD "/third"

static struct rig rig;
static struct geometry geometry;

static void set_up(void)
{
	rig_create(&rig, 1, 1024 * BLOCK, 1024 * BLOCK);
	rig_add_mirror(&rig);
	sim_add_disk(rig.sim, THIRD, 0);
	ck_assert(geometry_for_capacity(&geometry, CAPACITY, SPARE));
	ck_assert_int_eq(rig_format(&rig, CAPACITY, SPARE, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "paper"), 0);
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static void put(int block, int value)
{
	ck_assert_int_eq(rig_write(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP, value), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
}

static int get(int block)
{
	return rig_read(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP);
}

static enum member_health health(int member)
{
	return rig_stats(&rig).mirror.members[member].health;
}

static int start_with(bool first, bool second)
{
	if (rig.cache)
		ck_assert_int_eq(rig_close(&rig), 0);
	rig_plug(&rig, 0, first);
	rig_plug(&rig, 1, second);
	return rig_open(&rig);
}

static void start_alone(int member)
{
	ck_assert_msg(!start_with(member == 0, member == 1), "%s", rig.error.message);
	ck_assert_int_eq(health(!member), HEALTH_MISSING);
}

static void await_whole(void)
{
	while (rig_stats(&rig).mirror.degraded)
		cache_wait(rig.cache, -1);
}

static void damage(int member, uint64_t offset)
{
	sim_overwrite(rig_member(&rig, member), offset + 20, "rot", 3);
}

static int change(const char *old_member, const char *new_member, bool force)
{
	struct cache_job job = { new_member ? CACHE_JOB_ADD_MEMBER : CACHE_JOB_REMOVE_MEMBER,
				 .old_member = old_member, .new_member = new_member,
				 .force = force };

	return cache_run_job(rig.cache, &job);
}

static uint8_t *take_image(int member)
{
	uint8_t *bytes = must_allocate(geometry.size);

	image_read(&rig_member(&rig, member)->current, 0, bytes, geometry.size);
	return bytes;
}

static void put_image(int member, uint8_t *bytes)
{
	sim_overwrite(rig_member(&rig, member), 0, bytes, geometry.size);
	free(bytes);
}

START_TEST(a_damaged_block_is_mended_from_the_other_member)
{
	int member = _i % 2;

	put(1, 7);
	damage(member, rig_find_on_ssd(&rig, 7));
	if (_i / 2)
		ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SCRUB, 0, false), 0);
	else
		ck_assert(get(1) == 7 && get(1) == 7);
	ck_assert_uint_eq(rig_stats(&rig).mirror.members[member].mended_blocks, 1);
	ck_assert_uint_eq(rig_stats(&rig).damaged_dirty_blocks, 0);
	start_alone(member);
	ck_assert_int_eq(get(1), 7);
}
END_TEST

START_TEST(the_cleaner_gets_past_damage_on_both_members)
{
	for (int value = 1; value <= 20; value++)
		put(value, value);
	for (int value = 1; value <= 20; value++)
		damage(value % 2, rig_find_on_ssd(&rig, value));
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	for (int value = 1; value <= 20; value++)
		ck_assert_int_eq(rig_disk_value(&rig, 0, value * BLOCK, BLOCK), value);
}
END_TEST

START_TEST(a_member_that_cannot_read_costs_nothing_and_is_expelled)
{
	put(1, 7);
	rig_member(&rig, _i)->faults.read = -EIO;
	for (int round = 0; round < 100; round++)
		ck_assert_int_eq(get(1), 7);
	ck_assert_int_eq(health(_i), HEALTH_FAILED);
}
END_TEST

START_TEST(three_of_four_copies_of_the_metadata_may_be_damaged)
{
	for (int value = 1; value <= 40; value++)
		put(value, value);
	ck_assert_int_eq(rig_close(&rig), 0);
	for (int copy = 0; copy < 4; copy++) {
		if (copy != _i)
			damage(copy / 2, copy % 2 ? SUPERBLOCK_COPY_OFFSET : 0);
		if (copy % 2 == _i % 2)
			damage(copy / 2, copy % 2 ? LABEL_COPY_OFFSET : LABEL_OFFSET);
		for (uint64_t page = 1; page <= geometry.journal_pages; page++)
			if ((page + _i) % 4 != (uint64_t)copy)
				damage(copy / 2, geometry_page_offset(&geometry, page, copy % 2));
	}
	ck_assert_msg(!rig_open(&rig), "%s", rig.error.message);
	await_whole();
	start_alone(!(_i / 2));
	for (int value = 1; value <= 40; value++)
		ck_assert_int_eq(get(value), value);
}
END_TEST

START_TEST(a_degraded_mirror_drains_and_writes_through_until_it_is_whole)
{
	put(1, 7);
	rig_member(&rig, _i % 2)->faults = _i / 2 ? (struct sim_faults){ .stalled = true }
						  : (struct sim_faults){ .write = -EIO };
	ck_assert(get(1) == 7 && get(1) == 7);
	put(2, 8);
	ck_assert_int_eq(health(_i % 2), HEALTH_FAILED);
	ck_assert_ptr_nonnull(strstr(rig.log, "the mirror is degraded"));
	put(3, 9);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 3 * BLOCK, BLOCK), 9);
	rig_idle(&rig, 2 * NS_PER_SECOND);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, 0);
	ck_assert_int_eq(rig_disk_value(&rig, 0, BLOCK, BLOCK), 7);

	ck_assert_int_eq(change(NULL, THIRD, false), 0);
	put(4, 10);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, 1);
}
END_TEST

START_TEST(when_both_members_hang_neither_is_expelled)
{
	struct cache_request sync = { .operation = CACHE_SYNC };

	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_TEMP, 1), 0);
	rig_member(&rig, 0)->faults.stalled = rig_member(&rig, 1)->faults.stalled = true;
	rig_submit(&rig, 0, &sync);
	rig_idle(&rig, 20 * NS_PER_SECOND);
	rig_member(&rig, 0)->faults.stalled = rig_member(&rig, 1)->faults.stalled = false;
	ck_assert_int_eq(rig_await(&rig, &sync), 0);
	ck_assert(!rig_stats(&rig).mirror.degraded);
}
END_TEST

START_TEST(a_member_that_missed_writes_is_rebuilt_and_not_believed)
{
	put(1, 7);
	start_alone(_i);
	put(1, 8);
	ck_assert_int_eq(start_with(true, true), 0);
	ck_assert_ptr_nonnull(strstr(rig.log, "has missed writes"));
	ck_assert(get(1) == 8 && get(1) == 8);
	await_whole();
	put(2, 9);
	start_alone(!_i);
	ck_assert(get(1) == 8 && get(2) == 9);
}
END_TEST

START_TEST(an_old_image_of_a_member_is_not_believed)
{
	int member = _i % 2;

	put(1, 7);

	uint8_t *old = take_image(member);

	for (int starts = 0; starts < _i / 2; starts++)
		ck_assert_int_eq(start_with(true, true), 0);
	for (int value = 8; value < 30; value++)
		put(1, value);
	rig_crash(&rig, SIM_POWER_CUT);
	put_image(member, old);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_ptr_nonnull(strstr(rig.log, "has missed writes"));
	await_whole();
	start_alone(member);
	ck_assert_int_eq(get(1), 29);
}
END_TEST

START_TEST(members_that_each_went_on_alone_wait_for_the_operator)
{
	ck_assert_int_eq(rig_set(&rig, "degraded", "writeback"), 0);
	put(1, 7);
	ck_assert_int_eq(get(5), 0);
	for (int member = 0; member < 2; member++) {
		start_alone(member);
		put(1, 10 + member);
	}
	ck_assert_int_eq(start_with(true, true), -ESTALE);
	ck_assert_ptr_nonnull(strstr(rig.error.message, "each gone on alone"));
	ck_assert_int_eq(rig_format(&rig, CAPACITY, SPARE, false), -ESTALE);

	ck_assert_int_eq(rig_open_with(&rig, (struct cache_open_options){ .choose = true }), 0);
	ck_assert_uint_eq(rig_stats(&rig).cached_blocks, 1);
	ck_assert_int_eq(change(NULL, RIG_MIRROR, false), -ENOTEMPTY);
	ck_assert_int_eq(change(NULL, RIG_MIRROR, true), 0);
	ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_open_with(&rig, (struct cache_open_options){ .choose = true }),
			 -EALREADY);
	rig.cache = NULL;
	start_alone(1);
	ck_assert_int_eq(get(1), 10);
}
END_TEST

START_TEST(a_member_without_labels_is_not_taken_for_a_plain_cache)
{
	put(1, 7);
	ck_assert_int_eq(rig_close(&rig), 0);
	damage(0, LABEL_OFFSET);
	damage(0, LABEL_COPY_OFFSET);
	ck_assert_int_eq(start_with(true, false), -ESTALE);
	ck_assert_int_eq(start_with(true, true), 0);
	ck_assert_int_eq(health(0), HEALTH_MISSING);
	ck_assert_int_eq(get(1), 7);
}
END_TEST

START_TEST(an_unfinished_copy_is_never_served)
{
	struct cache_job job = { CACHE_JOB_ADD_MEMBER, .new_member = RIG_MIRROR };

	ck_assert_int_eq(change(RIG_MIRROR, NULL, false), 0);
	put(1, 7);
	cache_start_job(rig.cache, &job);
	while (!job.total || job.remaining == job.total)
		cache_wait(rig.cache, -1);
	ck_assert_uint_gt(rig_stats(&rig).mirror.rebuilt_blocks, 0);
	ck_assert_uint_eq(rig_stats(&rig).dirty_blocks, 1);
	rig_crash(&rig, SIM_KILL);
	ck_assert_int_eq(start_with(false, true), -ESTALE);
	ck_assert_int_eq(start_with(true, true), 0);
	await_whole();
	start_alone(1);
	ck_assert_int_eq(get(1), 7);
}
END_TEST

START_TEST(members_are_replaced_and_removed)
{
	put(1, 7);
	ck_assert_int_eq(change(NULL, THIRD, false), -EEXIST);
	ck_assert_int_eq(change(RIG_SSD, RIG_MIRROR, true), -EEXIST);
	ck_assert_int_eq(change(RIG_SSD, rig_paths[0], true), -EINVAL);
	ck_assert_int_eq(change(RIG_SSD, "/nowhere", false), -ENOENT);
	ck_assert_int_eq(change(THIRD, NULL, false), -ENOENT);
	ck_assert(!rig_stats(&rig).mirror.degraded);

	ck_assert_int_eq(change(RIG_MIRROR, THIRD, false), 0);
	ck_assert_int_eq(start_with(false, true), -ENOENT);
	ck_assert_int_eq(start_with(true, true), 0);
	ck_assert_str_eq(rig_stats(&rig).mirror.members[1].path, THIRD);
	ck_assert_int_eq(change(THIRD, NULL, false), 0);
	ck_assert_int_eq(change(RIG_SSD, NULL, false), -EBUSY);
	put(2, 8);
	ck_assert_int_eq(start_with(true, false), 0);
	ck_assert(!rig_stats(&rig).mirror.degraded && get(1) == 7 && get(2) == 8);
}
END_TEST

START_TEST(a_new_member_that_fails_costs_nothing)
{
	ck_assert_int_eq(change(RIG_MIRROR, NULL, false), 0);
	put(1, 7);
	rig_member(&rig, 1)->faults = (struct sim_faults){ .write = -EIO,
							   .from = geometry.data_offset,
							   .to = UINT64_MAX };
	ck_assert_int_eq(change(NULL, RIG_MIRROR, false), -EIO);
	ck_assert_uint_eq(rig_stats(&rig).mirror.member_count, 1);
	ck_assert_int_eq(start_with(true, true), 0);
	ck_assert_int_eq(get(1), 7);
}
END_TEST

START_TEST(an_unreadable_block_does_not_stop_a_rebuild)
{
	ck_assert_int_eq(change(RIG_MIRROR, NULL, false), 0);
	put(1, 7);
	put(2, 8);

	uint64_t offset = rig_find_on_ssd(&rig, 7);

	rig_ssd(&rig)->faults =
		(struct sim_faults){ .read = -EIO, .from = offset, .to = offset + 1 };
	ck_assert_int_eq(change(NULL, RIG_MIRROR, false), 0);
	ck_assert_ptr_nonnull(strstr(rig.log, "1 blocks could not be read"));
	start_alone(1);
	ck_assert(get(1) == -EBADMSG && get(2) == 8);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("mirror");
	TCase *cases = tcase_create("chosen");

	tcase_add_checked_fixture(cases, set_up, tear_down);
	tcase_add_loop_test(cases, a_damaged_block_is_mended_from_the_other_member, 0, 4);
	tcase_add_test(cases, the_cleaner_gets_past_damage_on_both_members);
	tcase_add_loop_test(cases, a_member_that_cannot_read_costs_nothing_and_is_expelled, 0, 2);
	tcase_add_loop_test(cases, three_of_four_copies_of_the_metadata_may_be_damaged, 0, 4);
	tcase_add_loop_test(cases, a_degraded_mirror_drains_and_writes_through_until_it_is_whole, 0,
			    4);
	tcase_add_test(cases, when_both_members_hang_neither_is_expelled);
	tcase_add_loop_test(cases, a_member_that_missed_writes_is_rebuilt_and_not_believed, 0, 2);
	tcase_add_loop_test(cases, an_old_image_of_a_member_is_not_believed, 0, 6);
	tcase_add_test(cases, members_that_each_went_on_alone_wait_for_the_operator);
	tcase_add_test(cases, a_member_without_labels_is_not_taken_for_a_plain_cache);
	tcase_add_test(cases, an_unfinished_copy_is_never_served);
	tcase_add_test(cases, members_are_replaced_and_removed);
	tcase_add_test(cases, a_new_member_that_fails_costs_nothing);
	tcase_add_test(cases, an_unreadable_block_does_not_stop_a_rebuild);
	suite_add_tcase(suite, cases);
	return suite;
}
