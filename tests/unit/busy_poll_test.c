/* When the plugin's loop polls, on a clock of the test's own. */
#include "common/clock.h"
#include "target/plugin/tgt/busy_poll.h"
#include "tests/support/unit.h"

#define LIMIT_US 250

static struct busy_poll poller;
static uint64_t now_ns = NS_PER_SECOND;

/* Work comes after `us`. Returns for how many of those the loop polled. */
static uint64_t await_work(uint64_t us)
{
	uint64_t polled = 0;

	while (polled < us && busy_poll_goes_on(&poller, now_ns + polled * NS_PER_US))
		polled++;
	now_ns += us * NS_PER_US;
	busy_poll_found_work(&poller, now_ns);
	return polled;
}

/* The same for the last of several commands, one at a time. */
static uint64_t serve(uint64_t limit_us, uint64_t device_us, uint64_t host_us)
{
	uint64_t polled = 0;

	for (int i = 0; i < 5; i++) {
		busy_poll_begin_command(&poller, limit_us * NS_PER_US);
		polled = await_work(device_us);
		busy_poll_end_command(&poller);
		polled += await_work(host_us);
	}
	return polled;
}

START_TEST(only_waits_that_have_been_short_are_polled)
{
	ck_assert_uint_eq(serve(LIMIT_US, 80, 20), 100);
	ck_assert_uint_eq(serve(LIMIT_US, 8000, 20), 20);
	ck_assert_uint_eq(serve(LIMIT_US, 80, 500), 80);
	ck_assert_uint_eq(serve(LIMIT_US, 8000, 500), 0);
	ck_assert_uint_eq(serve(LIMIT_US, 80, 20), 100);
	ck_assert_uint_eq(serve(0, 80, 20), 0);
}
END_TEST

START_TEST(polling_ends_at_the_limit_and_background_work_starts_none)
{
	serve(LIMIT_US, 80, 20);
	busy_poll_begin_command(&poller, LIMIT_US * NS_PER_US);
	busy_poll_end_command(&poller);
	ck_assert_uint_eq(await_work(1000000), LIMIT_US);
	for (int i = 0; i < 10; i++)
		ck_assert_uint_eq(await_work(20), 0);
}
END_TEST

START_TEST(a_core_that_others_want_is_left_to_them_for_a_while)
{
	serve(LIMIT_US, 80, 20);
	busy_poll_yielded(&poller, now_ns - 20 * NS_PER_US, now_ns);
	ck_assert_uint_eq(serve(LIMIT_US, 80, 20), 100);
	busy_poll_yielded(&poller, now_ns - 4 * NS_PER_MS, now_ns);
	now_ns += 100 * NS_PER_MS;
	ck_assert_uint_eq(serve(LIMIT_US, 80, 20), 0);
	now_ns += NS_PER_SECOND;
	ck_assert_uint_eq(serve(LIMIT_US, 80, 20), 100);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("busy poll");
	TCase *tests = tcase_create("all");

	tcase_add_test(tests, only_waits_that_have_been_short_are_polled);
	tcase_add_test(tests, polling_ends_at_the_limit_and_background_work_starts_none);
	tcase_add_test(tests, a_core_that_others_want_is_left_to_them_for_a_while);
	suite_add_tcase(suite, tests);
	return suite;
}
