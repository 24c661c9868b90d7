#include <stdlib.h>

#include "initiator-tools/bench/latency.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define SAMPLES 10000

static int ascending(const void *left, const void *right)
{
	uint64_t one = *(const uint64_t *)left, other = *(const uint64_t *)right;

	return (one > other) - (one < other);
}

START_TEST(quantiles_are_within_one_per_cent_of_the_sorted_samples)
{
	static struct latency latency;
	static uint64_t samples[SAMPLES];
	uint64_t seed = 1;

	ck_assert_uint_eq(latency_quantile(&latency, 0.5), 0);
	for (int i = 0; i < SAMPLES; i++) {
		samples[i] = random_next(&seed);
		samples[i] >>= random_below(&seed, 64);
		latency_add(&latency, samples[i]);
	}
	qsort(samples, SAMPLES, sizeof(*samples), ascending);
	for (int sixteenths = 1; sixteenths <= 16; sixteenths++) {
		uint64_t exact = samples[SAMPLES / 16 * sixteenths - 1];
		uint64_t found = latency_quantile(&latency, sixteenths / 16.0);

		ck_assert_uint_le(found > exact ? found - exact : exact - found, exact / 100);
	}
	ck_assert_uint_eq(latency.longest_ns, samples[SAMPLES - 1]);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("latency");
	TCase *tests = tcase_create("all");

	tcase_add_test(tests, quantiles_are_within_one_per_cent_of_the_sorted_samples);
	suite_add_tcase(suite, tests);
	return suite;
}
