/* The engine against a plain array of bytes, with reordered completions, restarts and crashes. */
#include <stdlib.h>

#include "tests/engine/load.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define ROUNDS 12
#define REQUESTS_PER_ROUND 400

START_TEST(random_load_reads_back_what_was_written)
{
	struct load *load = load_create(_i);

	for (int round = 0; round < ROUNDS; round++) {
		load_run(load, 1 + random_below(&load->random, REQUESTS_PER_ROUND));
		switch (random_below(&load->random, 4)) {
		case 0:
			load_restart(load);
			break;
		case 1:
			load_cycle_volume(load);
			break;
		case 2:
			load_crash(load, SIM_KILL);
			break;
		default:
			load_crash(load, SIM_POWER_CUT);
		}
	}
	load_drain(load);
	ck_assert_int_eq(rig_close(&load->rig), 0);

	const char *problem = load_verify(&load->rig, load->oracles, false, NULL);

	ck_assert_msg(!problem, "%s", problem);
	load_destroy(load);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache model");
	TCase *cases = tcase_create("seeds");

	tcase_add_loop_test(cases, random_load_reads_back_what_was_written, 0,
			    getenv("DSS_LONG") ? 2000 : 12);
	suite_add_tcase(suite, cases);
	return suite;
}
