#include "initiator-tools/cli/arguments.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "common/cli.h"
#include "initiator-tools/libdss/dss.h"

unsigned int arguments_class(const char *option, const char *text)
{
	int class = class_parse(text);

	if (class < 0)
		cli_misuse("%s: '%s' is not a class; choose " CLASS_CHOICES, option, text);
	return class;
}

char *arguments_take_url(char *argument)
{
	char *url = strdup(argument);

	if (!url)
		exit(cli_fail("out of memory"));
	dss_hide_password(argument);
	return url;
}

void arguments_expect_paths(int argc, char **argv, int most, const char *names)
{
	for (int i = optind; i < argc; i++)
		if (!strncasecmp(argv[i], "iscsi://", strlen("iscsi://")))
			cli_misuse("%s is a device or path on this host, not a URL", names);
	cli_expect_operands(argc, argv, 1, most, names);
}

void arguments_print_json(json_t *report)
{
	if (!report)
		exit(cli_fail("cannot write the report as JSON: a name in it is not UTF-8"));
	json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
	putchar('\n');
	json_decref(report);
}
