#include "common/cli.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/units.h"

#define MOST_OPTIONS 64

enum {
	OPTION_HELP = 0x7f00,
	OPTION_VERSION,
};

/* Like getopt's own state, this belongs to the process. */
static const char *running_command;

static void say(const char *format, va_list arguments) __attribute__((format(printf, 1, 0)));

static void say(const char *format, va_list arguments)
{
	flockfile(stderr);
	fprintf(stderr, "%s: ", program_invocation_short_name);
	vfprintf(stderr, format, arguments);
	fputc('\n', stderr);
	funlockfile(stderr);
}

void cli_warn(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	say(format, arguments);
	va_end(arguments);
}

int cli_fail(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	say(format, arguments);
	va_end(arguments);
	return CLI_FAILED;
}

void cli_misuse(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	say(format, arguments);
	va_end(arguments);
	fprintf(stderr, "Try '%s%s%s --help'.\n", program_invocation_short_name,
		running_command ? " " : "", running_command ? running_command : "");
	exit(CLI_MISUSE);
}

int cli_finish(int status)
{
	bool flushed = fflush(stdout) == 0;

	if (status != CLI_OK || (flushed && !ferror(stdout)))
		return status;
	return cli_fail("cannot write to standard output: %s", strerror(flushed ? EIO : errno));
}

static int print_version(void)
{
	printf("%s (%s) %s\n", program_invocation_short_name, PACKAGE_NAME, PACKAGE_VERSION);
	return cli_finish(CLI_OK);
}

static void print_commands(FILE *out, const char *about, const struct cli_command *commands,
			   size_t count, const char *examples)
{
	const char *program = program_invocation_short_name;

	fprintf(out, "usage: %s COMMAND [ARGUMENT]...\n%s%s\nCommands:\n", program, about,
		*about && about[strlen(about) - 1] == '\n' ? "" : "\n");
	for (size_t i = 0; i < count; i++)
		fprintf(out, "  %-9s %s\n", commands[i].name, commands[i].summary);
	fprintf(out, "\n%s%s\n'%s COMMAND --help' describes a command.\n",
		strncmp(examples, "Example", 7) == 0 ? "" : "Examples:\n", examples, program);
}

static int run_command(int argc, char **argv, const struct cli_command *commands, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		if (strcmp(argv[0], commands[i].name) != 0)
			continue;
		running_command = commands[i].name;
		optind = 0;
		return cli_finish(commands[i].run(argc, argv));
	}
	if (*argv[0] == '-')
		cli_misuse("a command must come before '%.*s'", (int)strcspn(argv[0], "="),
			   argv[0]);
	cli_misuse("unknown command '%s'", argv[0]);
}

int cli_dispatch(int argc, char **argv, const char *about, const struct cli_command *commands,
		 size_t count, const char *examples)
{
	if (argc < 2) {
		print_commands(stderr, about, commands, count, examples);
		return CLI_MISUSE;
	}

	bool help = strcmp(argv[1], "help") == 0 || strcmp(argv[1], "--help") == 0 ||
		    strcmp(argv[1], "-h") == 0;

	if (help && argc > 2) {
		char flag[] = "--help";

		return run_command(2, (char *[]){ argv[2], flag, NULL }, commands, count);
	}
	if (help) {
		print_commands(stdout, about, commands, count, examples);
		return cli_finish(CLI_OK);
	}
	if (strcmp(argv[1], "--version") == 0)
		return print_version();
	return run_command(argc - 1, argv + 1, commands, count);
}

static _Noreturn void refuse_option(int option, const char *argument, const struct option *options)
{
	/* What follows '=' may be a password. */
	int length = (int)strcspn(argument, "=");

	if (option == ':')
		cli_misuse("%s needs a value", argument);
	if (!optopt)
		cli_misuse("unknown or ambiguous option '%.*s'", length, argument);
	for (; options->name; options++)
		if (options->val == optopt && length > 2 && argument[length] &&
		    strncmp(options->name, argument + 2, length - 2) == 0)
			cli_misuse("--%s takes no value", options->name);
	cli_misuse("unknown option '-%c'", optopt);
}

int cli_next_option(int argc, char **argv, const char *short_options, const struct option *options,
		    const char *help)
{
	struct option all[MOST_OPTIONS + 3] = {
		{ "help", no_argument, NULL, OPTION_HELP },
		{ "version", no_argument, NULL, OPTION_VERSION },
	};
	bool in_order = *short_options == '+';
	char letters[3 * MOST_OPTIONS];

	for (size_t i = 0; options && options[i].name && i < MOST_OPTIONS; i++)
		all[i + 2] = options[i];
	snprintf(letters, sizeof(letters), "%s:%sh", in_order ? "+" : "", short_options + in_order);

	int option = getopt_long(argc, argv, letters, all, NULL);

	if (option == OPTION_HELP || (option == 'h' && !strchr(short_options, 'h'))) {
		fputs(help, stdout);
		exit(cli_finish(CLI_OK));
	}
	if (option == OPTION_VERSION)
		exit(print_version());
	if (option == '?' || option == ':')
		refuse_option(option, argv[optind - 1], all);
	return option;
}

void cli_expect_operands(int argc, char **argv, int fewest, int most, const char *names)
{
	if (argc - optind < fewest)
		cli_misuse("expected %s", names);
	if (most >= 0 && argc - optind > most)
		cli_misuse("unexpected argument '%s'", argv[optind + most]);
}

uint64_t cli_number(const char *option, const char *text, uint64_t least, uint64_t most)
{
	struct error error;
	uint64_t number;

	if (units_parse_number(text, least, most, &number, &error))
		cli_misuse("%s: %s", option, error.message);
	return number;
}

uint64_t cli_size(const char *option, const char *text)
{
	struct error error;
	uint64_t bytes;

	if (units_parse_size(text, &bytes, &error))
		cli_misuse("%s: %s", option, error.message);
	return bytes;
}

uint64_t cli_duration(const char *option, const char *text)
{
	struct error error;
	uint64_t ns;

	if (units_parse_duration(text, &ns, &error))
		cli_misuse("%s: %s", option, error.message);
	return ns;
}

uint64_t cli_time(const char *option, const char *text)
{
	struct time_reading reading = { .now_ns = clock_realtime_ns() };
	struct error error;
	uint64_t ns;

	if (units_read_time(text, &reading, &ns, &error))
		cli_misuse("%s: %s", option, error.message);
	if (*reading.remark.message)
		cli_warn("%s: %s", option, reading.remark.message);
	return ns;
}
