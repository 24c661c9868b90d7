#include <errno.h>
#include <string.h>

#include "classifier/class.h"
#include "classifier/ranges.h"
#include "common/clock.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define LBAS 96
#define OWNERS 4
#define HUGE_LUN (UINT64_C(1) << 40)

/* The plain way: a class and flags for every block of every owner. Owner 0 is the permanent one. */
struct model {
	struct range blocks[OWNERS][LBAS];
	uint64_t ends_ns[OWNERS];
};

static void model_apply(struct model *model, const struct range_command *command, uint64_t now)
{
	if (command->action == RANGE_REPLACE ||
	    (command->owner && model->ends_ns[command->owner] <= now))
		memset(model->blocks[command->owner], 0, sizeof(model->blocks[0]));
	model->ends_ns[command->owner] = now + command->lease_ms * NS_PER_MS;
	for (size_t i = 0; i < command->count; i++)
		for (uint64_t block = 0; block < command->ranges[i].blocks; block++)
			model->blocks[command->owner][command->ranges[i].lba + block] =
				command->ranges[i];
}

static struct range_match model_find(const struct model *model, uint64_t lba, bool write,
				     uint64_t now)
{
	uint32_t classes = 0;
	bool scanned = false, log = false;

	for (int owner = OWNERS - 1; owner > 0 || (owner == 0 && !classes); owner--) {
		const struct range *range = &model->blocks[owner][lba];

		if (range->io_class && (!owner || model->ends_ns[owner] > now) &&
		    !(write && range->flags & RANGE_READS_ONLY)) {
			classes |= 1U << range->io_class;
			log |= range->flags & RANGE_LOG;
			scanned |=
				range->flags & RANGE_SCANNED || range->io_class == CLASS_SEQUENTIAL;
		}
	}

	uint32_t others = classes & ~(1U << CLASS_SEQUENTIAL);

	if (others)
		return (struct range_match){ __builtin_ctz(others), scanned, log };
	return (struct range_match){ classes ? CLASS_SEQUENTIAL : CLASS_NONE, false, log };
}

START_TEST(the_table_agrees_with_an_array)
{
	static struct model model;
	struct range_table *table = range_table_create();
	uint64_t random = 1, now = 0;

	for (int round = 0; round < 2000; round++) {
		struct range ranges[6];
		struct range_command command = { .action = random_below(&random, 8) == 0,
						 .ranges = ranges };
		int wrong = 0;

		command.owner = random_below(&random, OWNERS);
		command.lease_ms = 1 + random_below(&random, 20);
		command.count = random_below(&random, 7);
		for (size_t i = 0; i < command.count; i++) {
			ranges[i].lba = random_below(&random, LBAS);
			ranges[i].blocks =
				random_below(&random, LBAS - ranges[i].lba + 1) / (1 + i);
			ranges[i].io_class = (uint8_t[]){ 0, 2, 3, 7, 9 }[random_below(&random, 5)];
			ranges[i].flags = random_below(&random, RANGE_ALL_FLAGS + 1);
		}
		ck_assert_int_eq(range_table_apply(table, &command, LBAS, now), 0);
		model_apply(&model, &command, now);
		now += random_below(&random, 4) * NS_PER_MS;
		for (uint64_t i = 0; i < 2 * LBAS; i++) {
			struct range_match found = range_table_find(table, i / 2, i % 2, now);
			struct range_match expected = model_find(&model, i / 2, i % 2, now);

			wrong += found.io_class != expected.io_class ||
				 found.scanned != expected.scanned || found.log != expected.log;
		}
		ck_assert_int_eq(wrong, 0);
	}
	ck_assert_uint_eq(range_table_leased_count(table, now + NS_PER_SECOND), 0);
	range_table_destroy(table);
}
END_TEST

/* Sets `count` separate ranges for a second. */
static int scatter(struct range_table *table, uint64_t owner, uint64_t first, size_t count,
		   uint64_t now)
{
	static struct range ranges[RANGE_MAX_LEASED];

	for (size_t i = 0; i < count; i++)
		ranges[i] = (struct range){ first + 2 * i, 1, CLASS_TEMP, 0 };
	return range_table_apply(table,
				 &(struct range_command){ RANGE_SET, owner, 1000, count, ranges },
				 HUGE_LUN, now);
}

START_TEST(limits_hold_and_a_refusal_changes_nothing)
{
	struct range_table *table = range_table_create();
	size_t count;

	ck_assert_int_eq(scatter(table, RANGE_OWNER_PERMANENT, 0, RANGE_MAX_PERMANENT, 0), 0);
	ck_assert_int_eq(scatter(table, RANGE_OWNER_PERMANENT, 1 << 20, 1, 0), -ENOSPC);
	range_table_permanent(table, &count);
	ck_assert_uint_eq(count, RANGE_MAX_PERMANENT);

	for (uint64_t owner = 1; owner <= RANGE_MAX_OWNERS; owner++)
		ck_assert_int_eq(
			scatter(table, owner, 0, RANGE_MAX_LEASED / RANGE_MAX_OWNERS - 1, 0), 0);
	ck_assert_int_eq(scatter(table, 999, 1 << 20, 1, 0), -ENOSPC);
	ck_assert_int_eq(scatter(table, 1, 1 << 20, RANGE_MAX_OWNERS + 1, 0), -ENOSPC);
	ck_assert_int_eq(range_table_find(table, 1 << 20, false, 0).io_class, CLASS_NONE);
	ck_assert_int_eq(scatter(table, 1, 1 << 20, RANGE_MAX_OWNERS, 0), 0);
	ck_assert_uint_eq(range_table_leased_count(table, 0), RANGE_MAX_LEASED);
	ck_assert_int_eq(scatter(table, 999, 1 << 20, 1, NS_PER_SECOND), 0);
	range_table_destroy(table);
}
END_TEST

START_TEST(bad_commands_are_refused)
{
	struct range_table *table = range_table_create();
	struct range ranges[2] = { { 0, 1, CLASS_TEMP, 0 }, { 5, UINT64_MAX, CLASS_TEMP, 0 } };
	struct range_command command = { RANGE_SET, 1, 1000, 2, ranges };

	ck_assert_int_eq(range_table_apply(table, &command, 10, 0), -ERANGE);
	ranges[1] = (struct range){ 5, 5, CLASS_COUNT, 0 };
	ck_assert_int_eq(range_table_apply(table, &command, 10, 0), -EINVAL);
	ranges[1] = (struct range){ 5, 5, CLASS_TEMP, 8 };
	ck_assert_int_eq(range_table_apply(table, &command, 10, 0), -EINVAL);
	ranges[1].flags = 0;
	command.lease_ms = 0;
	ck_assert_int_eq(range_table_apply(table, &command, 10, 0), -EINVAL);
	command.action = RANGE_EVICT;
	ck_assert_int_eq(range_table_apply(table, &command, 10, 0), 0);
	ck_assert_uint_eq(range_table_leased_count(table, 0), 0);
	range_table_destroy(table);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("ranges");
	TCase *tests = tcase_create("ranges");

	tcase_add_test(tests, the_table_agrees_with_an_array);
	tcase_add_test(tests, limits_hold_and_a_refusal_changes_nothing);
	tcase_add_test(tests, bad_commands_are_refused);
	suite_add_tcase(suite, tests);
	return suite;
}
