/* Arguments and reports that dss-hint and dss-bench treat alike. */
#pragma once

#include <jansson.h>

/* A class by name or number. A bad one is misuse. */
unsigned int arguments_class(const char *option, const char *text);
/* Returns a copy for the caller to free, and hides the original's password from ps. */
char *arguments_take_url(char *argument);
/* As cli_expect_operands(), for one to `most` paths. A URL is refused without being quoted. */
void arguments_expect_paths(int argc, char **argv, int most, const char *names);
/* Prints the report on standard output, and frees it. */
void arguments_print_json(json_t *report);
