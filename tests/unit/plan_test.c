#include "classifier/class.h"
#include "classifier/plan.h"
#include "common/macros.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

enum {
	TABLE_A = 11,
	TABLE_B,
	TABLE_C
};

/* The operators of the paper's Figure 2. */
enum {
	ROOT,
	PROBE_C,
	HASH,
	TOP_JOIN,
	PROBE_B,
	MIDDLE_JOIN,
	UPPER_PROBE_A,
	BOTTOM_JOIN,
	SCAN_B,
	LOWER_PROBE_A,
	FIGURE_SIZE,
};

static void draw_figure(struct plan_operator *plan, bool hash_blocks)
{
	static const int parents[FIGURE_SIZE] = {
		[ROOT] = PLAN_NO_PARENT,
		[PROBE_C] = ROOT,
		[HASH] = ROOT,
		[TOP_JOIN] = HASH,
		[PROBE_B] = TOP_JOIN,
		[MIDDLE_JOIN] = TOP_JOIN,
		[UPPER_PROBE_A] = MIDDLE_JOIN,
		[BOTTOM_JOIN] = MIDDLE_JOIN,
		[SCAN_B] = BOTTOM_JOIN,
		[LOWER_PROBE_A] = BOTTOM_JOIN,
	};

	for (int i = 0; i < FIGURE_SIZE; i++)
		plan[i] = (struct plan_operator){ .parent = parents[i] };
	plan[HASH].blocking = hash_blocks;
	plan_assign_levels(plan, FIGURE_SIZE);
}

START_TEST(figure_2_has_six_levels_without_its_blocking_operator)
{
	struct plan_operator plan[FIGURE_SIZE];

	draw_figure(plan, false);
	ck_assert_uint_eq(plan[ROOT].level, 5);
	ck_assert_uint_eq(plan[HASH].level, 4);
	ck_assert_uint_eq(plan[PROBE_C].level, 4);
	ck_assert_uint_eq(plan[LOWER_PROBE_A].level, 0);
}

START_TEST(figure_2_is_relevelled_at_the_hash)
{
	struct plan_operator plan[FIGURE_SIZE];

	draw_figure(plan, true);
	ck_assert_uint_eq(plan[ROOT].level, 1);
	ck_assert_uint_eq(plan[PROBE_C].level, 0);
	ck_assert_uint_eq(plan[PROBE_B].level, 2);
	ck_assert_uint_eq(plan[UPPER_PROBE_A].level, 1);
	ck_assert_uint_eq(plan[LOWER_PROBE_A].level, 0);
	ck_assert_uint_eq(plan[SCAN_B].level, 0);
}

START_TEST(figure_2_gets_the_papers_priorities)
{
	struct plan_operator plan[FIGURE_SIZE];
	struct plan_probe probes[4];
	struct plan_ranking ranking;

	draw_figure(plan, true);
	probes[0] = (struct plan_probe){ TABLE_C, plan[PROBE_C].level };
	probes[1] = (struct plan_probe){ TABLE_A, plan[UPPER_PROBE_A].level };
	probes[2] = (struct plan_probe){ TABLE_B, plan[PROBE_B].level };
	probes[3] = (struct plan_probe){ TABLE_A, plan[LOWER_PROBE_A].level };
	ranking = plan_rank(probes, ARRAY_LENGTH(probes));

	/* The figure's range is [2, 5]. Classes have the numbers of their priorities. */
	ck_assert_uint_eq(ranking.count, 3);
	ck_assert_uint_eq(plan_priority(ranking.tables[0].level, ranking.span, 2, 5), 2);
	ck_assert_uint_eq(plan_priority(ranking.tables[1].level, ranking.span, 2, 5), 4);
	ck_assert_uint_eq(plan_priority(ranking.tables[2].level, ranking.span, 2, 5), 2);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_A, &ranking, 1), 2);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_B, &ranking, 1), 4);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_C, &ranking, 1), 2);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_SEQUENTIAL, TABLE_B, &ranking, 1),
			  CLASS_SEQUENTIAL);
}

static const struct {
	unsigned int level, low, high, first, last, priority;
} function_cases[] = {
	{ 7, 1, 9, 3, 3, 3 }, /* one priority */
	{ 4, 4, 4, 2, 6, 2 }, /* one level */
	{ 3, 3, 5, 2, 6, 2 }, /* priorities to spare */
	{ 5, 3, 5, 2, 6, 4 },
	{ 7, 3, 7, 2, 6, 6 },  /* just enough */
	{ 1, 1, 11, 2, 6, 2 }, /* too few, so neighbours share */
	{ 3, 1, 11, 2, 6, 2 },
	{ 4, 1, 11, 2, 6, 3 },
	{ 10, 1, 11, 2, 6, 5 },
	{ 11, 1, 11, 2, 6, 6 },
	{ UINT32_MAX - 1, 0, UINT32_MAX - 1, 2, 6, 6 },
};

START_TEST(function_1_takes_each_branch)
{
	struct plan_span span = { function_cases[_i].low, function_cases[_i].high };

	ck_assert_uint_eq(plan_priority(function_cases[_i].level, span, function_cases[_i].first,
					function_cases[_i].last),
			  function_cases[_i].priority);
}

START_TEST(concurrent_queries_share_the_best_rank_and_the_widest_span)
{
	struct plan_probe one[] = { { TABLE_A, 1 }, { TABLE_B, 3 } };
	struct plan_probe other[] = { { TABLE_B, 2 }, { TABLE_C, 0 } };
	struct plan_ranking rankings[] = { plan_rank(one, 2), plan_rank(NULL, 0),
					   plan_rank(other, 2) };

	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_A, rankings, 1), CLASS_RANDOM1);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_C, rankings, 1), CLASS_RANDOM5);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_A, rankings, 3), CLASS_RANDOM2);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_B, rankings, 3), CLASS_RANDOM3);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_RANDOM, TABLE_C, rankings, 3), CLASS_RANDOM1);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_TEMPORARY, TABLE_C, rankings, 3), CLASS_TEMP);
	ck_assert_uint_eq(plan_class(PLAN_ACCESS_NONE, TABLE_C, rankings, 3), CLASS_NONE);
}

START_TEST(a_lower_level_never_ranks_worse)
{
	uint64_t seed = _i;
	struct plan_operator plan[40];
	struct plan_probe probes[ARRAY_LENGTH(plan)];
	struct plan_ranking ranking;

	for (size_t i = 0; i < ARRAY_LENGTH(plan); i++)
		plan[i] = (struct plan_operator){
			.parent = (int)i - 1 - (int)random_below(&seed, MIN(i, 3)),
			.blocking = random_below(&seed, 8) == 0,
		};
	plan_assign_levels(plan, ARRAY_LENGTH(plan));
	for (size_t i = 0; i < ARRAY_LENGTH(plan); i++) {
		probes[i] = (struct plan_probe){ i, plan[i].level };
		if (i > 0 && !plan[plan[i].parent].blocking)
			ck_assert_uint_eq(plan[i].level + 1, plan[plan[i].parent].level);
	}
	ranking = plan_rank(probes, ARRAY_LENGTH(probes));
	ck_assert_uint_eq(ranking.span.low, 0);
	for (size_t i = 1; i < ARRAY_LENGTH(plan); i++) {
		uint8_t before = plan_class(PLAN_ACCESS_RANDOM, i - 1, &ranking, 1);
		uint8_t own = plan_class(PLAN_ACCESS_RANDOM, i, &ranking, 1);

		ck_assert(own >= CLASS_RANDOM1 && own <= CLASS_RANDOM5);
		ck_assert(plan[i].level < plan[i - 1].level ? own <= before : own >= before);
	}
}

Suite *unit_suite(void)
{
	Suite *suite = suite_create("plan");
	TCase *rules = tcase_create("rules");

	tcase_add_test(rules, figure_2_has_six_levels_without_its_blocking_operator);
	tcase_add_test(rules, figure_2_is_relevelled_at_the_hash);
	tcase_add_test(rules, figure_2_gets_the_papers_priorities);
	tcase_add_loop_test(rules, function_1_takes_each_branch, 0, ARRAY_LENGTH(function_cases));
	tcase_add_test(rules, concurrent_queries_share_the_best_rank_and_the_widest_span);
	tcase_add_loop_test(rules, a_lower_level_never_ranks_worse, 0, 20);
	suite_add_tcase(suite, rules);
	return suite;
}
