#include <stdlib.h>
#include <string.h>

#include "capture/cluster/combine.h"
#include "common/clock.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define HOSTS 12
#define MONITORS 3
#define SHOWN 3

/* Takes JSON with single quotes. */
static json_t *parse(const char *text)
{
	char *copy = strdup(text);
	json_t *json;

	for (char *quote = copy; (quote = strchr(quote, '\''));)
		*quote = '"';
	json = json_loads(copy, 0, NULL);
	ck_assert_ptr_nonnull(json);
	free(copy);
	return json;
}

static void assert_is(json_t *found, const char *text)
{
	json_t *expected = parse(text);

	ck_assert_msg(json_equal(found, expected), "%s", json_dumps(found, 0));
	json_decref(expected);
	json_decref(found);
}

static json_int_t number(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

/* A monitor's answer: its `rows` busiest hosts. */
static json_t *top_of(const int amounts[HOSTS], size_t rows)
{
	bool listed[HOSTS] = { false };
	json_t *hosts = json_array();

	while (json_array_size(hosts) < rows) {
		int best = -1;

		for (int host = 0; host < HOSTS; host++)
			if (!listed[host] && (best < 0 || amounts[host] > amounts[best]))
				best = host;
		listed[best] = true;
		json_array_append_new(hosts, json_pack("{si si si}", "host", best, "packets", 1,
						       "bytes", amounts[best]));
	}
	return json_pack("{sb si so}", "exact", true, "error_bound", 0, "hosts", hosts);
}

START_TEST(a_combined_top_is_within_its_bound_of_the_truth)
{
	size_t rows = SHOWN + _i % (HOSTS - SHOWN + 1);
	int truth[HOSTS] = { 0 }, amounts[HOSTS];
	json_t *answers = json_array(), *top, *row;
	json_int_t bound, last = 0;
	uint64_t random = _i;
	size_t index;

	for (int monitor = 0; monitor < MONITORS; monitor++) {
		for (int host = 0; host < HOSTS; host++) {
			amounts[host] = (int)random_below(&random, 1U << random_below(&random, 12));
			truth[host] += amounts[host];
		}
		json_array_append_new(answers, top_of(amounts, rows));
	}
	top = combine_tops(answers, false, SHOWN, rows);
	bound = number(top, "error_bound");
	ck_assert_int_eq(json_is_true(json_object_get(top, "exact")), !bound);
	ck_assert_uint_eq(json_array_size(json_object_get(top, "hosts")), SHOWN);
	json_array_foreach(json_object_get(top, "hosts"), index, row) {
		int *whole = &truth[number(row, "host")];

		last = number(row, "bytes");
		ck_assert(last <= *whole && *whole <= last + bound);
		*whole = 0;
	}
	for (int host = 0; host < HOSTS; host++)
		ck_assert_int_le(truth[host], last + bound);
	json_decref(top);
	json_decref(answers);
}
END_TEST

START_TEST(a_host_that_leads_nowhere_can_lead_overall)
{
	json_t *answers = parse(
		"[{'exact':true,'hosts':[{'host':'a','packets':1,'bytes':5},{'host':'c','packets':1,'bytes':4}]},"
		" {'exact':true,'hosts':[{'host':'b','packets':1,'bytes':5},{'host':'c','packets':2,'bytes':4}]}]");

	assert_is(combine_tops(answers, false, 1, 3),
		  "{'by':'bytes','exact':true,'error_bound':0,'ports':[],'flows':[],"
		  " 'hosts':[{'host':'c','packets':3,'bytes':8}]}");
	json_decref(answers);
}
END_TEST

START_TEST(timelines_add_up_only_when_their_buckets_agree)
{
	json_t *answers = parse(
		"[{'from':'1970-01-01T00:01:00Z','step_seconds':10.0,'series':[{'name':'a','packets':[1,2],'bytes':[3,4]}]},"
		" {'from':null,'step_seconds':1.0,'series':[]},"
		" {'from':'1970-01-01T00:01:00Z','step_seconds':10.0,'series':[{'name':'b','packets':[5,0],'bytes':[6,0]},"
		"                                                     {'name':'a','packets':[1,1],'bytes':[1,1]}]}]");
	int64_t from, to;

	assert_is(
		combine_timelines(answers),
		"{'from':'1970-01-01T00:01:00Z','step_seconds':10.0,'series':["
		" {'name':'a','packets':[2,3],'bytes':[4,5]},{'name':'b','packets':[5,0],'bytes':[6,0]}]}");
	json_object_set_new(json_array_get(answers, 2), "step_seconds", json_real(30));
	ck_assert_ptr_null(combine_timelines(answers));
	ck_assert(!combine_timeline_span(answers, &from, &to));
	ck_assert_int_eq(from, 60 * NS_PER_SECOND);
	ck_assert_int_eq(to, 120 * NS_PER_SECOND);
	json_decref(answers);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("combining answers");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, a_combined_top_is_within_its_bound_of_the_truth, 0, 60);
	tcase_add_test(tests, a_host_that_leads_nowhere_can_lead_overall);
	tcase_add_test(tests, timelines_add_up_only_when_their_buckets_agree);
	suite_add_tcase(suite, tests);
	return suite;
}
