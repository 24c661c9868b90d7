#include "tests/support/unit.h"

#include <stdlib.h>

int main(void)
{
	/* Check's limit of four seconds a test is too short under sanitizers on a busy machine. */
	setenv("CK_DEFAULT_TIMEOUT", "240", 0);

	SRunner *runner = srunner_create(unit_suite());

	srunner_run_all(runner, CK_ENV);

	int failed = srunner_ntests_failed(runner);
	int run = srunner_ntests_run(runner);

	srunner_free(runner);
	return failed || !run ? EXIT_FAILURE : EXIT_SUCCESS;
}
