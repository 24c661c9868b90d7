/* hyperion top */
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"

static const char help[] =
	"usage: hyperion top --volume V [--from TIME] [--to TIME] [--by bytes|packets] [EXPRESSION]\n"
	"\n"
	"Ranks the hosts, ports and flows of the matching packets, and says whether the figures are\n"
	"exact. A flow counts both its directions. In a tunnel, the innermost addresses count.\n"
	"\n" SOURCE_HELP CLUSTER_HELP SELECTION_HELP
	"  --by MEASURE     bytes (the default) or packets\n"
	"  -n, --limit N    rows in each ranking (default 10)\n"
	"  --method M       exact reads the packets; summaries uses the index's rankings where it\n"
	"                   can; automatic (the default) is exact up to 5 million packets\n"
	"\n"
	"Examples:\n"
	"  hyperion top --volume packets.vol --from yesterday --to today\n"
	"  hyperion top --volume packets.vol --by packets -n 3 host 192.0.2.7\n";

enum {
	OPTION_BY = FIRST_OWN_OPTION,
	OPTION_METHOD
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	CLUSTER_OPTIONS,
	SELECTION_OPTIONS,
	{ "by", required_argument, NULL, OPTION_BY },
	{ "limit", required_argument, NULL, 'n' },
	{ "method", required_argument, NULL, OPTION_METHOD },
	{ 0 },
};

static void print_row(const json_t *row)
{
	char source[END_LABEL_SIZE];
	char destination[END_LABEL_SIZE];

	printf("%15s %11s  ", units_count(number_in(row, "packets")).text,
	       units_size(number_in(row, "bytes")).text);
	if (json_object_get(row, "host")) {
		puts(text_in(row, "host"));
	} else if (json_object_get(row, "port")) {
		printf("%u\n", (unsigned int)number_in(row, "port"));
	} else {
		label_end(source, row, "source", "source_port");
		label_end(destination, row, "destination", "destination_port");
		printf("%s %s <> %s\n", text_in(row, "protocol"), source, destination);
	}
}

static void print_top(const json_t *answer)
{
	static const char *const lists[][2] = { { "hosts", "HOST" },
						{ "ports", "PORT" },
						{ "flows", "FLOW" } };
	uint64_t bound = number_in(answer, "error_bound");
	const json_t *row;
	size_t i;

	for (int list = 0; list < 3; list++) {
		printf("%15s %11s  %s\n", "PACKETS", "BYTES", lists[list][1]);
		json_array_foreach(json_object_get(answer, lists[list][0]), i, row)
			print_row(row);
		putchar('\n');
	}
	if (json_is_true(json_object_get(answer, "exact")))
		puts("Figures are exact.");
	else
		printf("Figures are approximate: each is low by at most %s %s.\n",
		       units_count(bound).text, text_in(answer, "by"));
}

int top_main(int argc, char **argv)
{
	static const char *const measures[] = { "bytes", "packets", NULL };
	struct archive_question question = { .kind = ASK_TOP };
	struct selection selection;
	struct archive_source source = { 0 };
	int option;
	int status;

	selection_init(&selection);
	while ((option = cli_next_option(argc, argv, "n:", options, help)) != -1) {
		if (option == 'n')
			question.limit = cli_number("--limit", optarg, 1, 10000);
		else if (option == OPTION_BY)
			question.by_packets = option_choice("--by", measures);
		else if (option == OPTION_METHOD)
			question.method = option_choice("--method", top_methods);
		else if (!source_option(&source, option))
			selection_option(&selection, option);
	}
	selection_finish(&selection, argc, argv);
	status = answer_ask(&source, &selection, question, print_top);
	selection_free(&selection);
	return status;
}
