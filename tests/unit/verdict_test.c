/* The rules on whether cached data belongs to a disk, one kind of evidence at a time. */
#include <errno.h>

#include "backing/identity/verdict.h"
#include "common/macros.h"
#include "tests/support/unit.h"

#define DAY UINT64_C(86400)

static struct disk_facts volumes[3];
static struct volume_question question;
static struct volume_choice choice;

static void set_up(void)
{
	volumes[0] = (struct disk_facts){ "file:1", "/a", "t/1", .size = 100, .idle_seconds = DAY };
	volumes[1] =
		(struct disk_facts){ "file:2", "/b", "t/2", .size = 100, .idle_seconds = 2 * DAY };
	volumes[2] = (struct disk_facts){
		"file:3",   "/c",	 "t/3", .size = 100, .idle_seconds = 90 * DAY,
		.dirty = 1, .gone = true
	};
	question = (struct volume_question){
		"/ssd", { "file:9", "/new", "t/9", .size = 100 }, volumes, .count = 3
	};
}

static int choose(void)
{
	return verdict_choose_volume(&question, &choice, NULL);
}

static void assert_choice(int index, bool recycled)
{
	ck_assert_int_eq(choose(), 0);
	ck_assert_int_eq(choice.index, index);
	ck_assert_int_eq(choice.recycled, recycled);
}

START_TEST(a_deleted_clean_disk_is_forgotten_after_a_week)
{
	volumes[0].gone = true;
	volumes[1].idle_seconds = 90 * DAY;
	assert_choice(-1, false);
	volumes[0].idle_seconds = 7 * DAY;
	assert_choice(0, true);
}
END_TEST

START_TEST(a_full_cache_forgets_the_least_missed_clean_disk)
{
	question.full = true;
	assert_choice(1, true);
	volumes[0].gone = true;
	assert_choice(0, true);
	volumes[0].dirty = 1;
	volumes[1].busy = true;
	ck_assert_int_eq(choose(), -ENOSPC);
}
END_TEST

START_TEST(a_dirty_disk_may_take_a_clean_ones_path_but_not_its_lun)
{
	question.disk = (struct disk_facts){ "file:3", "/a", "t/9", .size = 100 };
	assert_choice(2, false);
	question.disk.label = "t/1";
	ck_assert_int_eq(choose(), -EXDEV);
}
END_TEST

START_TEST(adopting_does_not_guess_between_a_path_and_missing_dirty_data)
{
	question.adopt = true;
	assert_choice(2, false);
	question.disk.path = "/a";
	ck_assert_int_eq(choose(), -ENOENT);
	question.adopt_from = "/c";
	assert_choice(2, false);
}
END_TEST

static const struct {
	const char *identity;
	enum stamp_evidence stamp;
	enum content_evidence content;
	enum host_state state;
	uint64_t host_serial; /* the SSD has 5 */
	int if_clean, if_dirty;
} rows[] = {
	{ "wwid:1", STAMP_UNTOUCHED, CONTENT_UNKNOWN, HOST_DIRTY, 5, TRUST_ALL, TRUST_ALL },
	{ "wwid:1", STAMP_UNKNOWN, CONTENT_MATCHES, HOST_CLEAN, 4, TRUST_AFTER_CHECK,
	  TRUST_AFTER_CHECK },
	{ "wwid:1", STAMP_WRITTEN, CONTENT_MATCHES, HOST_DIRTY, 5, TRUST_SUSPECT, -ESTALE },
	{ "wwid:1", STAMP_UNKNOWN, CONTENT_DIFFERS, HOST_DIRTY, 5, TRUST_SUSPECT, -ESTALE },
	{ "wwid:1", STAMP_OTHER_DEVICE, CONTENT_UNKNOWN, HOST_DIRTY, 5, TRUST_AFTER_CHECK,
	  TRUST_AFTER_CHECK },
	{ "name:/a", STAMP_OTHER_DEVICE, CONTENT_UNKNOWN, HOST_DIRTY, 5, TRUST_SUSPECT, -ESTALE },
	{ "name:/a", STAMP_OTHER_DEVICE, CONTENT_MATCHES, HOST_DIRTY, 5, TRUST_AFTER_CHECK,
	  TRUST_AFTER_CHECK },
	{ "wwid:1", STAMP_UNTOUCHED, CONTENT_UNKNOWN, HOST_DIRTY, 6, -ESTALE, -ESTALE },
	{ "wwid:1", STAMP_UNTOUCHED, CONTENT_UNKNOWN, HOST_DETACHED, 6, TRUST_SUSPECT, -ESTALE },
	{ "wwid:1", STAMP_UNKNOWN, CONTENT_MATCHES, HOST_BYPASSED, 5, TRUST_SUSPECT, -ESTALE },
	{ "wwid:1", STAMP_UNKNOWN, CONTENT_MATCHES, HOST_DISCARDED, 5, TRUST_NOTHING,
	  TRUST_NOTHING },
	/* Another server has had the SSD since, so its dirty data is not what was given up. */
	{ "wwid:1", STAMP_UNKNOWN, CONTENT_MATCHES, HOST_DISCARDED, 4, TRUST_AFTER_CHECK,
	  TRUST_AFTER_CHECK },
};

START_TEST(evidence_decides_how_much_is_trusted)
{
	struct host_record own = { .state = rows[_i].state, .serial = rows[_i].host_serial };
	struct trust_question trust = {
		.cache = "/ssd",
		.disk = { rows[_i].identity, "/a", "", .size = 100 },
		.recorded_size = 100,
		.serial = 5,
		.stamp = rows[_i].stamp,
		.content = rows[_i].content,
		.own = &own,
	};

	ck_assert_int_eq(verdict_trust(&trust, NULL), rows[_i].if_clean);
	trust.dirty = 1;
	ck_assert_int_eq(verdict_trust(&trust, NULL), rows[_i].if_dirty);
	trust.adopt = true;
	ck_assert_int_ge(verdict_trust(&trust, NULL), 0);
}
END_TEST

START_TEST(a_name_does_not_outweigh_the_lun_of_a_missing_dirty_disk)
{
	struct volume_candidate candidate = { .facts = { "name:/b", "/b", "t/2", .dirty = 1,
							 .gone = true } };
	struct trust_question trust = { "/ssd",
					{ "name:/a", "/a", .label = "t/1" },
					.candidates = &candidate,
					.candidate_count = 1 };

	ck_assert_int_eq(verdict_trust(&trust, NULL), TRUST_AFTER_CHECK);
	trust.disk.label = "t/2";
	ck_assert_int_eq(verdict_trust(&trust, NULL), -EXDEV);
	candidate.content = CONTENT_DIFFERS;
	ck_assert_int_eq(verdict_trust(&trust, NULL), TRUST_AFTER_CHECK);
}
END_TEST

START_TEST(a_name_that_the_kernel_hands_out_is_no_likeness)
{
	struct disk_facts disk = { "file:1", "/dev/loop0", "t/1", .size = 100 };
	struct disk_facts original = { "file:2", "/dev/loop0", "t/2", .size = 100, .gone = true };

	ck_assert(!verdict_resembles(&disk, &original));
	disk.path = original.path = "/dev/mapper/data";
	ck_assert(verdict_resembles(&disk, &original));
}
END_TEST

START_TEST(only_a_disk_known_to_be_whole_does_without_its_ssd)
{
	struct disk_facts disk = { "file:1", "/a", .label = "" };
	struct host_record record = { HOST_CLEAN, .identity = "file:1", .cache_path = "/ssd" };

	ck_assert_int_eq(verdict_without_cache(&disk, NULL, NULL, NULL), 0);
	ck_assert_int_eq(verdict_without_cache(&disk, NULL, "/ssd", NULL), -ENOENT);
	ck_assert_int_eq(verdict_without_cache(&disk, &record, "/ssd", NULL), 0);
	ck_assert_int_eq(verdict_without_cache(&disk, &record, "/mistyped", NULL), -ENOENT);
	record.state = HOST_DIRTY;
	ck_assert_int_eq(verdict_without_cache(&disk, &record, "/ssd", NULL), -ESTALE);
	ck_assert_int_eq(verdict_without_cache(&disk, &record, NULL, NULL), -ESTALE);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("verdict");
	TCase *cases = tcase_create("rules");

	tcase_add_checked_fixture(cases, set_up, NULL);
	tcase_add_test(cases, a_deleted_clean_disk_is_forgotten_after_a_week);
	tcase_add_test(cases, a_full_cache_forgets_the_least_missed_clean_disk);
	tcase_add_test(cases, a_dirty_disk_may_take_a_clean_ones_path_but_not_its_lun);
	tcase_add_test(cases, adopting_does_not_guess_between_a_path_and_missing_dirty_data);
	tcase_add_loop_test(cases, evidence_decides_how_much_is_trusted, 0, ARRAY_LENGTH(rows));
	tcase_add_test(cases, a_name_does_not_outweigh_the_lun_of_a_missing_dirty_disk);
	tcase_add_test(cases, a_name_that_the_kernel_hands_out_is_no_likeness);
	tcase_add_test(cases, only_a_disk_known_to_be_whole_does_without_its_ssd);
	suite_add_tcase(suite, cases);
	return suite;
}
