/*
 * What every program does alike: --help, --version, subcommands, messages and exit statuses.
 * For programs only: these functions print, and some exit.
 *
 *	while ((option = cli_next_option(argc, argv, "w:", options, help)) != -1)
 *		switch (option) { case 's': size = cli_size("--size", optarg); ... }
 *	cli_expect_operands(argc, argv, 1, 1, "SSD");
 */
#pragma once

#include <getopt.h>
#include <stddef.h>
#include <stdint.h>

enum cli_status {
	CLI_OK = 0,
	CLI_FAILED = 1,
	CLI_MISUSE = 2,
};

struct cli_command {
	const char *name;
	const char *summary;
	int (*run)(int argc, char **argv); /* argv[0] is the command; returns a cli_status */
};

/*
 * A whole main() for a program with subcommands. --help shows `about`, the commands, then
 * `examples`; "help COMMAND" is "COMMAND --help". Ends with cli_finish().
 */
int cli_dispatch(int argc, char **argv, const char *about, const struct cli_command *commands,
		 size_t count, const char *examples);

/*
 * getopt_long(), with `options` ending in a zeroed entry. Answers -h, --help and --version, and
 * refuses unknown options and missing values, by exiting. A leading '+' stops at the first operand.
 */
int cli_next_option(int argc, char **argv, const char *short_options, const struct option *options,
		    const char *help);
/* After the options: exits unless `fewest` to `most` (-1: any) operands start at argv[optind]. */
void cli_expect_operands(int argc, char **argv, int fewest, int most, const char *names);

/* An option's value, as in units.h. A bad one is misuse. */
uint64_t cli_number(const char *option, const char *text, uint64_t least, uint64_t most);
uint64_t cli_size(const char *option, const char *text);
uint64_t cli_duration(const char *option, const char *text);
uint64_t cli_time(const char *option, const char *text);

/* Each prints "PROGRAM: message" on standard error. cli_fail() returns CLI_FAILED. */
void cli_warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
int cli_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Also points to --help, and exits with CLI_MISUSE. */
_Noreturn void cli_misuse(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Returns `status`, or CLI_FAILED if standard output could not be written. */
int cli_finish(int status);
