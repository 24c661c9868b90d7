/* Damaged blocks and metadata, and devices that fail. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/format.h"
#include "backing/metadata/geometry.h"
#include "classifier/class.h"
#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define CAPACITY 64
#define SPARE 32
#define SECTOR ((uint64_t)CACHE_SECTOR_SIZE)

static struct rig rig;
static struct geometry geometry;
/* On a mirror, each fault of the SSD strikes every member, or all but one that is lost. */
static int members = 1;

static void set_up(void)
{
	rig_create(&rig, 1, 1024 * BLOCK, 1024 * BLOCK);
	if (members > 1)
		rig_add_mirror(&rig);
	ck_assert(geometry_for_capacity(&geometry, CAPACITY, SPARE));
	ck_assert_int_eq(rig_format(&rig, CAPACITY, SPARE, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "policy", "paper"), 0);
}

static void set_up_mirror(void)
{
	members = 2;
	set_up();
}

static void set_up_degraded(void)
{
	set_up_mirror();
	ck_assert_int_eq(rig_set(&rig, "degraded", "writeback"), 0);
	ck_assert_int_eq(rig_close(&rig), 0);
	rig_plug(&rig, 1, false);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert(rig_stats(&rig).mirror.degraded);
}

static void set_ssd_faults(struct sim_faults faults)
{
	for (int member = 0; member < members; member++)
		rig_member(&rig, member)->faults = faults;
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static void reopen(void)
{
	rig_close(&rig);
	ck_assert_msg(!rig_open(&rig), "%s", rig.error.message);
}

static void damage(uint64_t offset)
{
	for (int member = 0; member < members; member++)
		sim_overwrite(rig_member(&rig, member), offset + 20, "rot", 3);
}

/* Block number `value` of the volume, filled with `value`. */
static void put(int volume, int value, bool dirty)
{
	int io_class = dirty ? CLASS_TEMP : CLASS_SEQUENTIAL;

	ck_assert_int_eq(rig_write(&rig, volume, value * BLOCK, BLOCK, io_class, value), 0);
	ck_assert_int_eq(rig_sync(&rig, volume), 0);
	ck_assert_int_eq(rig_read(&rig, volume, value * BLOCK, BLOCK, CLASS_TEMP), value);
	if (!dirty)
		rig_idle(&rig, NS_PER_SECOND / 10); /* a miss is answered before its fill lands */
}

static int get(int volume, int block)
{
	return rig_read(&rig, volume, block * BLOCK, BLOCK, CLASS_TEMP);
}

static void add_lost(void *context, const struct volume *volume, uint64_t offset, uint64_t length)
{
	(void)volume;
	for (uint64_t sector = offset / SECTOR; sector < (offset + length) / SECTOR; sector++)
		*(uint64_t *)context |= UINT64_C(1) << sector;
}

static uint64_t lost_sectors(void)
{
	uint64_t sectors = 0;

	cache_list_lost(rig.cache, add_lost, &sectors);
	return sectors;
}

START_TEST(a_damaged_clean_block_is_read_from_the_disk)
{
	put(0, 1, false);
	damage(rig_find_on_ssd(&rig, 1));
	ck_assert_int_eq(get(0, 1), 1);
	ck_assert_uint_eq(rig_stats(&rig).damaged_clean_blocks, 1);
	ck_assert_uint_eq(rig_stats(&rig).lost_blocks, 0);
}
END_TEST

START_TEST(a_damaged_dirty_block_is_lost_until_rewritten)
{
	for (int value = 1; value <= 3; value++)
		put(0, value, true);
	damage(rig_find_on_ssd(&rig, 2));
	ck_assert_int_eq(rig_read(&rig, 0, BLOCK, 3 * BLOCK, CLASS_TEMP), -EBADMSG);
	ck_assert_uint_eq(rig.error_offset, 2 * BLOCK);
	ck_assert_int_eq(get(0, 3), 3);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -EBADMSG);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, false), -EBADMSG);
	ck_assert_int_eq(rig_disk_value(&rig, 0, BLOCK, BLOCK), 1);
	ck_assert_uint_eq(lost_sectors(), 0xff0000);

	ck_assert_int_eq(rig_set(&rig, "mode", _i ? "writethrough" : "writeback"), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 2 * BLOCK + SECTOR, 2 * SECTOR, CLASS_SEQUENTIAL, 9),
			 0);
	reopen();
	ck_assert_uint_eq(lost_sectors(), 0xf90000);
	ck_assert_int_eq(rig_read(&rig, 0, 2 * BLOCK + SECTOR, 2 * SECTOR, CLASS_TEMP), 9);
	ck_assert_int_eq(rig_read(&rig, 0, 2 * BLOCK + SECTOR, 3 * SECTOR, CLASS_TEMP), -EBADMSG);
	ck_assert_uint_eq(rig.error_offset, 2 * BLOCK + 3 * SECTOR);

	ck_assert_int_eq(rig_write(&rig, 0, 2 * BLOCK, SECTOR, CLASS_TEMP, 9), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 2 * BLOCK + 3 * SECTOR, 5 * SECTOR, CLASS_TEMP, 9), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 2 * BLOCK, BLOCK), 9);
}
END_TEST

START_TEST(an_unreadable_sector_costs_one_block_and_only_while_it_lasts)
{
	for (int value = 1; value <= 3; value++)
		put(0, value, true);

	uint64_t offset = rig_find_on_ssd(&rig, 2);

	set_ssd_faults((struct sim_faults){ .read = -EIO, .from = offset, .to = offset + 1 });
	if (_i)
		ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SCRUB, 0, false), 0);
	else
		ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), -EBADMSG);
	ck_assert_uint_eq(lost_sectors(), 0xff0000);
	set_ssd_faults((struct sim_faults){ 0 });
	ck_assert_int_eq(get(0, 2), 2);
	ck_assert_uint_eq(lost_sectors(), 0);
}
END_TEST

START_TEST(only_the_operator_gives_up_lost_blocks)
{
	put(0, 1, false);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK, BLOCK, CLASS_TEMP, 2), 0);
	put(0, 3, false);
	damage(rig_find_on_ssd(&rig, 2));
	damage(rig_find_on_ssd(&rig, 3));
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SCRUB, 0, false), 0);
	ck_assert_uint_eq(rig_stats(&rig).damaged_clean_blocks, 1);
	reopen();
	ck_assert_int_eq(get(0, 1), -EBADMSG);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SCRUB, 0, true), 0);
	ck_assert_int_eq(get(0, 1), 1);
}
END_TEST

static void fail_ssd(int read_error)
{
	set_ssd_faults((struct sim_faults){ .read = read_error, .write = -EIO, .flush = -EIO });
}

START_TEST(a_failed_ssd_is_not_trusted_when_it_returns)
{
	put(0, 1, false);
	put(1, 2, true);
	rig_idle(&rig, 2 * NS_PER_SECOND);
	fail_ssd(-EIO);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK, BLOCK, CLASS_TEMP, 5), 0);
	ck_assert_int_eq(rig_sync(&rig, 0), 0);
	ck_assert_int_eq(get(0, 1), 5);
	ck_assert(rig_stats(&rig).failed);
	ck_assert_int_eq(volume_get_state(rig.volumes[0]), VOLUME_UNCACHED);

	/* The other volume's disk has only stale data. */
	ck_assert_int_eq(get(1, 2), -EBADMSG);
	ck_assert_int_eq(get(1, 3), 0);
	ck_assert_int_eq(rig_write(&rig, 1, 0, BLOCK, CLASS_TEMP, 5), -EIO);
	ck_assert_int_eq(rig_sync(&rig, 1), -EIO);
	ck_assert_int_eq(volume_get_state(rig.volumes[1]), VOLUME_FROZEN);

	rig_crash(&rig, SIM_POWER_CUT);
	for (int opening = 0; opening < 2; opening++) {
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_uint_eq(rig_volume_stats(&rig, 0).cached_blocks, opening);
		ck_assert_int_eq(get(0, 1), 5);
		ck_assert_int_eq(get(1, 2), 2);
		ck_assert_int_eq(rig_close(&rig), 0);
	}
}
END_TEST

START_TEST(dirty_blocks_are_rescued_from_an_ssd_that_can_still_be_read)
{
	for (int value = 1; value <= 20; value++)
		put(0, value, true);
	fail_ssd(0);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK + SECTOR, SECTOR, CLASS_TEMP, 99), 0);
	ck_assert_int_eq(volume_get_state(rig.volumes[0]), VOLUME_UNCACHED);
	ck_assert_int_eq(rig_disk_value(&rig, 0, BLOCK, SECTOR), 1);
	ck_assert_int_eq(rig_disk_value(&rig, 0, BLOCK + SECTOR, SECTOR), 99);
	ck_assert_int_eq(rig_disk_value(&rig, 0, 20 * BLOCK, BLOCK), 20);
}
END_TEST

START_TEST(a_rescue_that_is_cut_short_leaves_no_stale_clean_block)
{
	put(0, 1, false);
	put(0, 2, true);
	rig_idle(&rig, 2 * NS_PER_SECOND);
	/* Block 2 keeps the volume frozen, while a new block 1 goes to the disk. */
	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .write = -EIO, .from = 2 * BLOCK, .to = 3 * BLOCK };
	fail_ssd(0);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK, BLOCK, CLASS_TEMP, 5), -EIO);
	rig_crash(&rig, SIM_POWER_CUT);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(get(0, 1), rig_disk_value(&rig, 0, BLOCK, BLOCK));
	ck_assert_int_eq(get(0, 2), 2);
}
END_TEST

START_TEST(a_frozen_volume_goes_on_at_the_operators_word)
{
	put(0, 1, true);
	fail_ssd(-EIO);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SAVE, 0, false), -EIO);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, false), -EBADMSG);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, true), 0);
	ck_assert_int_eq(get(0, 1), 0);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK, BLOCK, CLASS_TEMP, 5), 0);
	rig_crash(&rig, SIM_KILL);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(get(0, 1), 5);
}
END_TEST

START_TEST(without_a_stale_marker_no_write_is_acknowledged)
{
	setenv("DSS_STATE_DIR", "/dev/null/state", 1);
	put(0, 1, false);
	fail_ssd(-EIO);
	ck_assert_int_eq(rig_write(&rig, 0, BLOCK, BLOCK, CLASS_TEMP, 5), -EIO);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_DETACH, 0, true), -EIO);
	ck_assert_ptr_nonnull(strstr(rig.log, "cannot write the stale marker"));
}
END_TEST

START_TEST(a_failing_disk_keeps_its_dirty_blocks_and_spares_the_others)
{
	static const struct sim_faults faults[] = { { .write = -ENOSPC }, { .flush = -EIO } };

	for (int value = 1; value <= CAPACITY / 2; value++)
		put(0, value, true);
	rig_disk(&rig, 0)->faults = faults[_i];
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), _i ? -EIO : -ENOSPC);
	for (int value = 1; value <= 3 * CAPACITY; value++)
		put(1, value, true);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).dirty_blocks, CAPACITY / 2);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 1, false), 0);
	if (!_i)
		ck_assert_int_eq(rig_write(&rig, 0, 500 * BLOCK, BLOCK, CLASS_TEMP, 1), -ENOSPC);

	rig_disk(&rig, 0)->faults = (struct sim_faults){ 0 };
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_FLUSH, 0, false), 0);
	ck_assert_int_eq(rig_volume_stats(&rig, 0).disk_error, 0);
	for (int value = 1; value <= CAPACITY / 2; value++)
		ck_assert_int_eq(rig_disk_value(&rig, 0, value * BLOCK, BLOCK), value);
}
END_TEST

START_TEST(a_failed_background_flush_is_reported_by_the_next_sync)
{
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_SEQUENTIAL, 1), 0);
	ck_assert_int_eq(get(0, 0), 1);
	rig_disk(&rig, 0)->faults.flush = -EIO;
	rig_idle(&rig, 2 * NS_PER_SECOND);
	rig_disk(&rig, 0)->faults.flush = 0;
	ck_assert_uint_eq(rig_stats(&rig).cached_blocks, 0);
	ck_assert_int_eq(rig_sync(&rig, 0), -ENOTRECOVERABLE);
	ck_assert_int_eq(rig_sync(&rig, 0), -ENOTRECOVERABLE);
}
END_TEST

START_TEST(one_copy_of_all_metadata_may_be_damaged)
{
	for (int value = 1; value <= 40; value++)
		put(0, value, true);
	/* Whichever copy is damaged is mended, so the other can go next. */
	for (int copy = _i; copy < _i + 2; copy++) {
		ck_assert_int_eq(rig_close(&rig), 0);
		damage(copy % 2 ? SUPERBLOCK_COPY_OFFSET : 0);
		for (uint64_t page = 1; page <= geometry.journal_pages; page++)
			damage(geometry_page_offset(&geometry, page, copy % 2));
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_uint_gt(rig_stats(&rig).mended_metadata_blocks, 1);
		for (int value = 1; value <= 40; value++)
			ck_assert_int_eq(get(0, value), value);
	}
}
END_TEST

static uint64_t newest_page_with_deltas(void)
{
	struct disk_page page;
	uint64_t newest = 0;

	for (uint64_t place = 1; place <= geometry.journal_pages; place++) {
		image_read(&rig_ssd(&rig)->current, geometry_page_offset(&geometry, place, false),
			   &page, sizeof(page));
		newest = page.deltas && page.sequence > newest ? page.sequence : newest;
	}
	return newest;
}

START_TEST(lost_metadata_does_not_pass_for_a_torn_tail)
{
	put(0, 1, true);
	rig_idle(&rig, 3 * NS_PER_SECOND);
	put(0, 2, true);
	rig_idle(&rig, 3 * NS_PER_SECOND);

	uint64_t page = newest_page_with_deltas();

	rig_crash(&rig, SIM_POWER_CUT);
	damage(geometry_page_offset(&geometry, page, false));
	damage(geometry_page_offset(&geometry, page, true));
	ck_assert_int_eq(rig_open(&rig), -EUCLEAN);
	ck_assert_int_eq(rig_format(&rig, CAPACITY, SPARE, false), -EUCLEAN);

	ck_assert_int_eq(rig_open_with(&rig, (struct cache_open_options){ .salvage = true }), 0);
	ck_assert_uint_eq(rig_stats(&rig).lost_metadata_blocks, 1);
	reopen();
	ck_assert_int_eq(get(0, 1), 1);
}
END_TEST

/* The second write's draft confirms the first, although neither is in a page yet. */
START_TEST(damage_to_a_flushed_write_does_not_pass_for_tearing)
{
	put(0, 1, true);
	put(0, 2, true);
	rig_crash(&rig, SIM_POWER_CUT);
	damage(rig_find_on_ssd(&rig, 1));
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_uint_eq(rig_stats(&rig).torn_blocks, 0);
	ck_assert_int_eq(get(0, 1), -EBADMSG);
	ck_assert_int_eq(get(0, 2), 2);
}
END_TEST

START_TEST(a_damaged_draft_costs_no_write_that_a_later_one_repeats)
{
	for (int value = 1; value <= 3; value++)
		put(0, value, true);
	rig_crash(&rig, SIM_POWER_CUT);
	for (uint64_t offset = DRAFT_OFFSET; offset < DRAFT_OFFSET + DRAFT_BLOCKS * BLOCK;
	     offset += BLOCK) {
		struct disk_page draft;

		image_read(&rig_ssd(&rig)->current, offset, &draft, sizeof(draft));
		if (draft.deltas < 3)
			damage(offset);
	}
	ck_assert_int_eq(rig_open(&rig), 0);
	for (int value = 1; value <= 3; value++)
		ck_assert_int_eq(get(0, value), value);
}
END_TEST

static void break_something(struct load *load)
{
	static const struct sim_faults faults[] = {
		{ .write = -EIO },
		{ .write = -ENOSPC, .from = 20 * BLOCK, .to = 30 * BLOCK },
		{ .read = -EIO, .write = -EIO },
	};
	uint64_t which = random_below(&load->random, 5);

	load->tolerates_errors = true;
	if (which < 3)
		rig_disk(&load->rig, 0)->faults = faults[which];
	else
		rig_ssd(&load->rig)->faults =
			(struct sim_faults){ .write = which == 3 ? -EIO : 0, .flush = -EIO };
}

START_TEST(no_acknowledged_write_is_lost_when_a_device_fails_under_load)
{
	struct load *load = load_create(2000 + _i);

	for (int round = 0; round < 4; round++) {
		load_run(load, 150);
		break_something(load);
		load_run(load, 100);
		load_drain(load);
		load_crash(load, random_below(&load->random, 2) ? SIM_KILL : SIM_POWER_CUT);
	}
	ck_assert_uint_gt(load->writes, 0);
	load_destroy(load);
}
END_TEST

static TCase *chosen_cases(const char *name, void (*prepare)(void))
{
	TCase *cases = tcase_create(name);

	tcase_add_checked_fixture(cases, prepare, tear_down);
	tcase_add_test(cases, a_damaged_clean_block_is_read_from_the_disk);
	tcase_add_loop_test(cases, a_damaged_dirty_block_is_lost_until_rewritten, 0, 2);
	tcase_add_loop_test(cases, an_unreadable_sector_costs_one_block_and_only_while_it_lasts, 0,
			    2);
	tcase_add_test(cases, only_the_operator_gives_up_lost_blocks);
	tcase_add_test(cases, a_failed_ssd_is_not_trusted_when_it_returns);
	tcase_add_test(cases, dirty_blocks_are_rescued_from_an_ssd_that_can_still_be_read);
	tcase_add_test(cases, a_rescue_that_is_cut_short_leaves_no_stale_clean_block);
	tcase_add_test(cases, a_frozen_volume_goes_on_at_the_operators_word);
	tcase_add_test(cases, without_a_stale_marker_no_write_is_acknowledged);
	tcase_add_loop_test(cases, a_failing_disk_keeps_its_dirty_blocks_and_spares_the_others, 0,
			    2);
	tcase_add_test(cases, a_failed_background_flush_is_reported_by_the_next_sync);
	tcase_add_loop_test(cases, one_copy_of_all_metadata_may_be_damaged, 0, 2);
	tcase_add_test(cases, lost_metadata_does_not_pass_for_a_torn_tail);
	tcase_add_test(cases, damage_to_a_flushed_write_does_not_pass_for_tearing);
	tcase_add_test(cases, a_damaged_draft_costs_no_write_that_a_later_one_repeats);
	return cases;
}

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache faults");
	TCase *random = tcase_create("random");

	tcase_add_loop_test(random, no_acknowledged_write_is_lost_when_a_device_fails_under_load, 0,
			    getenv("DSS_LONG") ? 1000 : 8);
	suite_add_tcase(suite, chosen_cases("chosen", set_up));
	suite_add_tcase(suite, chosen_cases("mirrored", set_up_mirror));
	suite_add_tcase(suite, chosen_cases("degraded", set_up_degraded));
	suite_add_tcase(suite, random);
	return suite;
}
