/*
 * hyperion-extcap: Wireshark's external capture interface to "hyperion query".
 *
 * It describes the query's options to Wireshark, and to capture it becomes that command, writing
 * into Wireshark's pipe. Wireshark shows whatever the command says of gaps and errors.
 */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "capture/extcap/filter.h"
#include "common/cli.h"
#include "common/macros.h"

#define INTERFACE "hyperion"
#define MAX_WORDS 256

static const char help[] =
	"usage: hyperion-extcap --extcap-interfaces | --extcap-dlts | --extcap-config\n"
	"       hyperion-extcap --capture --fifo PATH [OPTION]...\n"
	"\n"
	"Adds the interface \"" INTERFACE "\" to Wireshark and tshark, which run this program.\n"
	"Capturing from it runs 'hyperion query'.\n"
	"\n"
	"  --volume V        the archive; commas separate the devices of a striped volume\n"
	"  --socket PATH     or a recorder's control socket\n"
	"  --nats URL        or every monitor; --nats-NAME as in 'hyperion query'\n"
	"  --query TEXT      which packets\n"
	"  --from TIME       from this time on\n"
	"  --to TIME         before this time\n"
	"  --stream NAMES    only these streams, with commas between\n"
	"  --limit N         stop after so many packets\n"
	"  --extcap-capture-filter TEXT   narrows the query; without --capture, is only checked\n"
	"\n"
	"Example:\n"
	"  tshark -i hyperion -o extcap.hyperion.volume:packets.vol -f 'host 192.0.2.7'\n";

/* The fields of Wireshark's dialogue. All but the query are options of "hyperion query". */
static const struct field {
	const char *option, *label, *type, *tab, *advice;
} fields[] = {
	{ "query", "Query", "string", "Query", "For example: host 192.0.2.7 and port 25" },
	{ "from", "From", "string", "Query", "2026-12-20 14:00, or 15m ago; empty for the start" },
	{ "to", "To", "string", "Query", "Empty for the end" },
	{ "stream", "Streams", "string", "Query", "Names with commas between; empty for all" },
	{ "limit", "Most packets", "string", "Query", "Empty for no limit" },
	{ "volume", "Volume", "string", "Archive",
	  "A file, device or iscsi:// URL; commas between stripes" },
	{ "socket", "Or control socket", "string", "Archive", "Of a recorder on this machine" },
	{ "nats", "Or NATS URL", "string", "Archive", "Asks every monitor" },
	{ "nats-user", "User", "string", "NATS", "With a password file" },
	{ "nats-password-file", "Password file", "fileselect", "NATS",
	  "Holds the user's password" },
	{ "nats-token-file", "Token file", "fileselect", "NATS", "Holds the server's token" },
	{ "nats-credentials", "Credentials", "fileselect", "NATS", "A .creds file" },
	{ "nats-ca", "Certificate authority", "fileselect", "NATS", "Vouches for the server" },
	{ "nats-certificate", "Client certificate", "fileselect", "NATS", "In PEM" },
	{ "nats-key", "Client key", "fileselect", "NATS", "In PEM" },
};

enum {
	LIST_INTERFACES = 256,
	LIST_LINK_TYPES,
	LIST_FIELDS,
	CAPTURE,
	OPTION_INTERFACE,
	OPTION_WIRESHARK_VERSION,
	OPTION_FIFO,
	OPTION_FILTER,
	FIRST_FIELD,
};

struct invocation {
	int action;
	const char *fifo, *filter;
	char *values[ARRAY_LENGTH(fields)];
};

struct extcap_command {
	char *words[MAX_WORDS + 1];
	size_t count;
};

static void read_options(struct invocation *invocation, int argc, char **argv)
{
	struct option options[FIRST_FIELD - LIST_INTERFACES + ARRAY_LENGTH(fields) + 1] = {
		{ "extcap-interfaces", no_argument, NULL, LIST_INTERFACES },
		{ "extcap-dlts", no_argument, NULL, LIST_LINK_TYPES },
		{ "extcap-config", no_argument, NULL, LIST_FIELDS },
		{ "capture", no_argument, NULL, CAPTURE },
		{ "extcap-interface", required_argument, NULL, OPTION_INTERFACE },
		{ "extcap-version", optional_argument, NULL, OPTION_WIRESHARK_VERSION },
		{ "fifo", required_argument, NULL, OPTION_FIFO },
		{ "extcap-capture-filter", required_argument, NULL, OPTION_FILTER },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(fields); i++)
		options[FIRST_FIELD - LIST_INTERFACES + i] =
			(struct option){ fields[i].option, required_argument, NULL,
					 FIRST_FIELD + i };
	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		if (option >= FIRST_FIELD)
			invocation->values[option - FIRST_FIELD] = *optarg ? optarg : NULL;
		else if (option <= CAPTURE)
			invocation->action = option;
		else if (option == OPTION_FIFO)
			invocation->fifo = optarg;
		else if (option == OPTION_FILTER)
			invocation->filter = optarg[strspn(optarg, " \t")] ? optarg : NULL;
		else if (option == OPTION_INTERFACE && strcmp(optarg, INTERFACE) != 0)
			cli_misuse("there is no interface '%s', only '" INTERFACE "'", optarg);
	}
	cli_expect_operands(argc, argv, 0, 0, "");
}

/* Wireshark colours its filter box red, with what is printed as the reason. */
static int check_filter(const char *filter)
{
	struct error error;

	if (filter && filter_check(filter, &error))
		puts(error.message);
	return CLI_OK;
}

__attribute__((format(printf, 2, 3))) static void add_word(struct extcap_command *command,
							   const char *format, ...)
{
	va_list arguments;

	if (command->count == MAX_WORDS)
		cli_misuse("too many volumes or streams");
	va_start(arguments, format);
	if (vasprintf(&command->words[command->count++], format, arguments) < 0)
		exit(cli_fail("out of memory"));
	va_end(arguments);
}

static void add_field(struct extcap_command *command, const char *option, char *value)
{
	bool is_list = !strcmp(option, "volume") || !strcmp(option, "stream");

	while (value) {
		add_word(command, "--%s", option);
		add_word(command, "%s", strsep(&value, is_list ? "," : ""));
	}
}

static void add_query(struct extcap_command *command, const char *query, const char *filter)
{
	struct filter_parts parts = { 0 };
	struct error error;

	if (filter && filter_check(filter, &error))
		cli_misuse("bad capture filter at %s", error.message);
	if (filter && filter_split(filter, &parts))
		exit(cli_fail("out of memory"));
	if (parts.bpf) {
		cli_warn(
			"only libpcap can read '%s', and it does not look behind VLAN tags or into tunnels; the Query field does",
			parts.bpf);
		add_word(command, "--bpf=%s", parts.bpf);
	}
	filter = parts.expression;
	add_word(command, "--");
	/* "and" and "or" bind from the left, so the query needs no parentheses. */
	if (query)
		add_word(command, "%s%s", query, filter ? " and" : "");
	if (filter)
		add_word(command, "(%s)", filter);
	free(parts.expression);
	free(parts.bpf);
}

/* Wireshark may start this program through a link; hyperion is beside the real file. */
static int become_hyperion(char **words)
{
	char own_path[PATH_MAX], path[PATH_MAX + sizeof("hyperion")];

	if (realpath("/proc/self/exe", own_path)) {
		*strrchr(own_path, '/') = '\0';
		snprintf(path, sizeof(path), "%s/hyperion", own_path);
		execv(path, words);
	}
	return cli_fail("cannot run hyperion from this program's folder: %s", strerror(errno));
}

static int capture(struct invocation *invocation)
{
	static struct extcap_command command;

	if (!invocation->fifo)
		cli_misuse("--capture needs --fifo");

	/* First, or Wireshark would wait for ever for a program that has failed. */
	int fd = open(invocation->fifo, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	if (fd < 0 || dup2(fd, STDOUT_FILENO) < 0)
		return cli_fail("%s: cannot open: %s", invocation->fifo, strerror(errno));
	add_word(&command, "hyperion");
	add_word(&command, "query");
	add_word(&command, "--format=pcapng");
	add_word(&command, "--write=-");
	for (size_t i = 1; i < ARRAY_LENGTH(fields); i++)
		add_field(&command, fields[i].option, invocation->values[i]);
	add_query(&command, invocation->values[0], invocation->filter);
	return become_hyperion(command.words);
}

int main(int argc, char **argv)
{
	struct invocation invocation = { 0 };

	read_options(&invocation, argc, argv);
	switch (invocation.action) {
	case LIST_INTERFACES:
		puts("extcap {version=" PACKAGE_VERSION "}");
		puts("interface {value=" INTERFACE "}{display=Hyperion packet archive}");
		break;
	case LIST_LINK_TYPES:
		/* One must be named, but the pcapng gives each packet its own. */
		puts("dlt {number=1}{name=EN10MB}{display=As archived}");
		break;
	case LIST_FIELDS:
		for (size_t i = 0; i < ARRAY_LENGTH(fields); i++)
			printf("arg {number=%zu}{call=--%s}{display=%s}{type=%s}{group=%s}{tooltip=%s}\n",
			       i, fields[i].option, fields[i].label, fields[i].type, fields[i].tab,
			       fields[i].advice);
		break;
	case CAPTURE:
		return capture(&invocation);
	default:
		if (argc == 1)
			cli_misuse("Wireshark runs this program; choose the interface '" INTERFACE
				   "' there");
		return cli_finish(check_filter(invocation.filter));
	}
	return cli_finish(CLI_OK);
}
