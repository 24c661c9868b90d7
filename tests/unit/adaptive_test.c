#include <string.h>

#include "tests/policy/cache_fixture.h"
#include "tests/policy/replay.h"
#include "tests/support/random.h"

#define CAPACITY 2000
#define FAR (1 << 20)

static void probe(struct simulator *cache, uint8_t volume, uint8_t io_class, uint64_t first,
		  uint32_t size, uint32_t count)
{
	uint64_t random = first + count;

	while (count--)
		touch(cache, volume, io_class, first + random_below(&random, size));
}

START_TEST(it_is_close_to_the_best_rival_on_every_load)
{
	for (const struct workload_recipe *recipe = workload_recipes; recipe->name; recipe++) {
		struct workload workload = workload_generate(recipe, CAPACITY, 3);
		double hits = score_percent(
			replay_policy(&workload, POLICY_ADAPTIVE, CACHE_SCANS_EAGER, CAPACITY));
		double lru = score_percent(
			replay_policy(&workload, POLICY_LRU, CACHE_SCANS_OFF, CAPACITY));
		double rival =
			score_percent(recipe->classed ? replay_policy(&workload, POLICY_PAPER,
								      CACHE_SCANS_OFF, CAPACITY)
						      : replay_arc(&workload, CAPACITY));

		ck_assert_msg(hits > lru - 1.5 && hits > rival - 1.5,
			      "%s: %.2f%%, lru %.2f%%, rival %.2f%%", recipe->name, hits, lru,
			      rival);
		/* A loop over 1.5 caches can hit at most two thirds of the time, and LRU never
		 * does. */
		if (strcmp(recipe->name, "loop") == 0)
			ck_assert_double_gt(hits, 55);
		free(workload.steps);
	}
}
END_TEST

START_TEST(a_hot_set_survives_scans_named_or_not)
{
	struct simulator *cache = cache_with("", CAPACITY);

	probe(cache, 0, CLASS_RANDOM3, 0, CAPACITY / 2, 8 * CAPACITY);
	pass(cache, 0, CLASS_SEQUENTIAL, FAR, 50 * CAPACITY);
	ck_assert_uint_eq(cached(cache, 0, FAR, 50 * CAPACITY), CAPACITY / 4);
	ck_assert_uint_eq(pass(cache, 0, CLASS_RANDOM3, 0, CAPACITY / 2), CAPACITY / 2);

	/* An unnamed scan starts like a new working set. It costs a little, and only until then. */
	pass(cache, 1, CLASS_RANDOM3, 0, CAPACITY);

	uint32_t kept = cached(cache, 0, 0, CAPACITY / 2);

	ck_assert_uint_ge(kept, CAPACITY / 2 * 3 / 4);
	pass(cache, 2, CLASS_RANDOM3, 0, 3 * CAPACITY);
	ck_assert_uint_eq(cached(cache, 0, 0, CAPACITY / 2), kept);
	simulator_destroy(cache);
}
END_TEST

START_TEST(stale_blocks_of_high_priority_age_out)
{
	struct simulator *cache = cache_with("", CAPACITY);

	for (int round = 0; round < 5; round++)
		pass(cache, 0, CLASS_TEMP, 0, CAPACITY);
	probe(cache, 0, CLASS_RANDOM5, FAR, CAPACITY / 2, 5 * CAPACITY);
	ck_assert_uint_ge(cached(cache, 0, FAR, CAPACITY / 2), CAPACITY / 2 * 99 / 100);
	simulator_destroy(cache);
}
END_TEST

START_TEST(idle_space_takes_a_scan_once_that_seems_to_pay)
{
	static const struct {
		const char *settings;
		bool probing;
		int first_pass_to_hit;
	} cases[] = {
		{ "cache_scans=eager", false, 2 }, { "", true, 3 },	{ "", false, 4 },
		{ "cache_scans=off", true, 99 },   { "t=5", true, 99 },
	};

	for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
		struct simulator *cache = cache_with(cases[i].settings, CAPACITY);

		for (int number = 1; number <= 6; number++) {
			pass(cache, 1, CLASS_RANDOM1, 0, cases[i].probing);
			/* Before that, a quarter of the cache is tried, if scans are cached at all.
			 */
			uint32_t tried =
				number > 1 && cases[i].first_pass_to_hit < 99 ? CAPACITY / 4 : 0;

			ck_assert_uint_eq(pass(cache, 0, CLASS_SEQUENTIAL, 0, 1024),
					  number >= cases[i].first_pass_to_hit ? 1024 : tried);
		}
		simulator_destroy(cache);
	}
}
END_TEST

START_TEST(a_named_stream_of_writes_never_enters)
{
	struct simulator *cache = cache_with("cache_scans=eager", CAPACITY);
	struct policy_access access = { .block = { 0, 0, CLASS_SEQUENTIAL, true }, .write = true };
	int entered = 0;

	for (; access.block.number < 10 * CAPACITY; access.block.number++) {
		entered += simulator_access(cache, &access) != SIMULATOR_BYPASSED;
		touch(cache, 0, CLASS_RANDOM1, access.block.number);
	}
	ck_assert_int_eq(entered, 0);
	simulator_destroy(cache);
}
END_TEST

START_TEST(evicted_blocks_go_first_and_updates_always_enter)
{
	struct simulator *cache = cache_with("", CAPACITY);

	probe(cache, 0, CLASS_RANDOM1, 0, CAPACITY, 20 * CAPACITY);
	pass(cache, 0, CLASS_EVICT, 100, 50);
	pass(cache, 0, CLASS_RANDOM5, FAR, 50);
	ck_assert_uint_eq(cached(cache, 0, 100, 50), 0);
	ck_assert_uint_eq(cached(cache, 0, FAR, 50), 50);
	pass(cache, 1, CLASS_UPDATE, 0, CAPACITY / 10);
	probe(cache, 0, CLASS_RANDOM1, 0, CAPACITY, 5 * CAPACITY);
	ck_assert_uint_eq(cached(cache, 1, 0, CAPACITY / 10), CAPACITY / 10);
	simulator_destroy(cache);
}
END_TEST

START_TEST(caps_hold_while_their_content_changes)
{
	struct simulator *cache =
		cache_with("lun.1.cap=25% class.temp.cap=10% lun.3.cap=0", CAPACITY);

	probe(cache, 1, CLASS_RANDOM1, 0, CAPACITY, 4 * CAPACITY);
	probe(cache, 2, CLASS_TEMP, 0, CAPACITY, 4 * CAPACITY);
	probe(cache, 3, CLASS_UPDATE, 0, CAPACITY, CAPACITY);
	ck_assert_uint_eq(cached(cache, 1, 0, CAPACITY), CAPACITY / 4);
	ck_assert_uint_eq(cached(cache, 2, 0, CAPACITY), CAPACITY / 10);
	ck_assert_uint_eq(cached(cache, 3, 0, CAPACITY), 0);
	probe(cache, 1, CLASS_RANDOM1, FAR, CAPACITY / 5, 8 * CAPACITY);
	ck_assert_uint_ge(cached(cache, 1, FAR, CAPACITY / 5), CAPACITY / 5 * 95 / 100);
	simulator_destroy(cache);
}
END_TEST

START_TEST(a_lowered_cap_is_reached_as_others_need_the_space)
{
	struct simulator *cache = cache_with("", CAPACITY);

	probe(cache, 1, CLASS_RANDOM1, 0, CAPACITY, 10 * CAPACITY);
	reconfigure(cache, "lun.1.cap=25%");
	pass(cache, 0, CLASS_RANDOM5, 0, CAPACITY * 3 / 4);
	ck_assert_uint_eq(cached(cache, 1, 0, CAPACITY), CAPACITY / 4);
	simulator_destroy(cache);
}
END_TEST

START_TEST(reservations_hold_but_are_not_kept_empty)
{
	struct simulator *cache =
		cache_with("lun.1.reserve=30% class.random4.reserve=20%", CAPACITY);

	probe(cache, 0, CLASS_RANDOM1, 0, CAPACITY, 12 * CAPACITY);
	ck_assert_uint_eq(cached(cache, 0, 0, CAPACITY), CAPACITY);
	pass(cache, 1, CLASS_RANDOM5, 0, CAPACITY);
	pass(cache, 2, CLASS_RANDOM4, 0, CAPACITY);
	probe(cache, 0, CLASS_RANDOM1, 0, CAPACITY, 20 * CAPACITY);
	ck_assert_uint_eq(cached(cache, 1, 0, CAPACITY), CAPACITY * 3 / 10);
	ck_assert_uint_eq(cached(cache, 2, 0, CAPACITY), CAPACITY / 5);
	simulator_destroy(cache);
}
END_TEST

START_TEST(reservations_beyond_the_cache_shrink_in_proportion)
{
	struct simulator *cache = cache_with("lun.0.reserve=1G lun.1.reserve=1G", CAPACITY);

	pass(cache, 0, CLASS_RANDOM1, 0, CAPACITY);
	pass(cache, 1, CLASS_RANDOM5, 0, CAPACITY);
	ck_assert_uint_eq(cached(cache, 1, 0, CAPACITY), CAPACITY / 2);
	simulator_destroy(cache);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("adaptive");
	TCase *tests = tcase_create("adaptive");

	tcase_add_test(tests, it_is_close_to_the_best_rival_on_every_load);
	tcase_add_test(tests, a_hot_set_survives_scans_named_or_not);
	tcase_add_test(tests, stale_blocks_of_high_priority_age_out);
	tcase_add_test(tests, idle_space_takes_a_scan_once_that_seems_to_pay);
	tcase_add_test(tests, a_named_stream_of_writes_never_enters);
	tcase_add_test(tests, evicted_blocks_go_first_and_updates_always_enter);
	tcase_add_test(tests, caps_hold_while_their_content_changes);
	tcase_add_test(tests, a_lowered_cap_is_reached_as_others_need_the_space);
	tcase_add_test(tests, reservations_hold_but_are_not_kept_empty);
	tcase_add_test(tests, reservations_beyond_the_cache_shrink_in_proportion);
	suite_add_tcase(suite, tests);
	return suite;
}
