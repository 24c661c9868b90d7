/* hyperion flows */
#include <errno.h>
#include <limits.h>
#include <string.h>

#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "common/clock.h"
#include "common/macros.h"

#define NAMES_SHOWN 3
#define ROW_FORMAT "%-19s %9s %-5s %-21s %-21s %15s %21s %-12s %-30s "

static const char help[] =
	"usage: hyperion flows --volume V [--from TIME] [--to TIME] [--by ORDER] [-n N] [EXPRESSION]\n"
	"\n"
	"Lists the conversations that have a matching packet. The source is the end that opened\n"
	"one, and packets and bytes are those from the source, then those from the destination.\n"
	"In a tunnel, the innermost addresses count. With --json, each flow is one line.\n"
	"\n" SOURCE_HELP CLUSTER_HELP SELECTION_HELP
	"  --by ORDER       start (the default), or the most bytes, packets or duration first\n"
	"  -n, --limit N    only so many flows\n"
	"  --open-flows N   follow at most so many flows at once, in about 250 bytes each and\n"
	"                   their names (default 262144)\n"
	"\n"
	"Examples:\n"
	"  hyperion flows --volume packets.vol --from '1h ago' name '*.example.com'\n"
	"  hyperion flows --volume packets.vol --by bytes -n 10 host 192.0.2.7\n"
	"  hyperion flows --volume packets.vol --json --list indicators.txt\n";

enum {
	OPTION_BY = FIRST_OWN_OPTION,
	OPTION_OPEN_FLOWS
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	CLUSTER_OPTIONS,
	SELECTION_OPTIONS,
	{ "by", required_argument, NULL, OPTION_BY },
	{ "limit", required_argument, NULL, 'n' },
	{ "open-flows", required_argument, NULL, OPTION_OPEN_FLOWS },
	{ 0 },
};

struct flow_printer {
	FILE *file;
	bool json;
	uint64_t limit;
	uint64_t printed;
};

/* Names come from the network, and bytes beyond ASCII could steer a terminal. */
static void print_names(FILE *file, const json_t *names)
{
	size_t count = json_array_size(names);

	for (size_t i = 0; i < MIN(count, NAMES_SHOWN); i++) {
		const char *name = json_string_value(json_array_get(names, i));

		fputs(i ? "," : "", file);
		for (; name && *name; name++)
			fputc(*name >= ' ' && *name <= '~' ? *name : '?', file);
	}
	if (count > NAMES_SHOWN)
		fprintf(file, " and %zu more", count - NAMES_SHOWN);
	fputs(count ? "" : "-", file);
}

static void print_row(FILE *file, const json_t *flow)
{
	double seconds = json_number_value(json_object_get(flow, "duration"));
	char source[END_LABEL_SIZE], destination[END_LABEL_SIZE];
	char packets[END_LABEL_SIZE], bytes[END_LABEL_SIZE];

	label_end(source, flow, "source", "source_port");
	label_end(destination, flow, "destination", "destination_port");
	snprintf(packets, sizeof(packets), "%s/%s",
		 units_count(number_in(flow, "source_packets")).text,
		 units_count(number_in(flow, "destination_packets")).text);
	snprintf(bytes, sizeof(bytes), "%s/%s", units_size(number_in(flow, "source_bytes")).text,
		 units_size(number_in(flow, "destination_bytes")).text);
	fprintf(file, ROW_FORMAT, time_in(flow, "start").text,
		units_duration((uint64_t)(MIN(MAX(seconds, 0), 9e9) * NS_PER_SECOND)).text,
		text_in(flow, "protocol"), source, destination, packets, bytes,
		*text_in(flow, "state") ? text_in(flow, "state") : "-",
		text_in(flow, "community_id"));
	print_names(file, json_object_get(flow, "names"));
	if (*text_in(flow, "monitor"))
		fprintf(file, " (on %s)", text_in(flow, "monitor"));
	fputc('\n', file);
}

static bool wants_more(const struct flow_printer *printer)
{
	return printer->printed < printer->limit && !ferror(printer->file);
}

static bool print_flow(void *context, json_t *flow)
{
	struct flow_printer *printer = context;

	if (printer->json) {
		json_object_del(flow, "position");
		json_dumpf(flow, printer->file, JSON_COMPACT | JSON_REAL_PRECISION(15));
		fputc('\n', printer->file);
	} else {
		if (!printer->printed)
			fprintf(printer->file, ROW_FORMAT "NAMES\n", "START", "DURATION", "PROTO",
				"SOURCE", "DESTINATION", "PACKETS", "BYTES", "STATE",
				"COMMUNITY ID");
		print_row(printer->file, flow);
	}
	printer->printed++;
	return wants_more(printer);
}

/* Asks for one page after another. Gives the last answer, or the first that is incomplete. */
static int print_pages(struct archive *archive, struct archive_question *question,
		       struct flow_printer *printer, json_t **last, struct error *error)
{
	bool complete = true;

	question->flows.take = print_flow;
	question->flows.context = printer;
	do {
		json_t *answer, *flow;
		size_t i;
		int result;

		question->limit = MIN(printer->limit - printer->printed, UINT_MAX);
		result = archive_ask(archive, question, &answer, error);
		if (result)
			return result;
		json_array_foreach(json_object_get(answer, "flows"), i, flow)
			if (wants_more(printer))
				print_flow(printer, flow);
		json_object_del(answer, "flows");
		if (!complete)
			json_object_set(answer, "report", json_object_get(*last, "report"));
		complete = json_is_true(
			json_object_get(json_object_get(answer, "report"), "complete"));
		json_decref(*last);
		*last = answer;
		question->flows.after = json_string_value(json_object_get(answer, "next"));
	} while (question->flows.after && wants_more(printer));
	return 0;
}

static int list_flows(const struct archive_source *source, const struct selection *selection,
		      struct archive_question *question, uint64_t limit)
{
	struct flow_printer printer = { .json = source->json, .limit = limit };
	struct archive *archive;
	json_t *answer = NULL;
	struct error error;
	int status = source_open(source, &archive);

	if (status)
		return status;
	printer.file = open_standard_output();
	if (printer.file && print_pages(archive, question, &printer, &answer, &error))
		status = cli_fail("%s", error.message);
	else if (!printer.file || fflush(printer.file) || ferror(printer.file))
		status = errno == EPIPE
				 ? CLI_OK
				 : cli_fail("cannot write standard output: %s", strerror(errno));
	else
		status = report_finish(json_object_get(answer, "report"), selection->explain);
	if (printer.file)
		fclose(printer.file);
	json_decref(answer);
	archive_close(archive);
	return status;
}

int flows_main(int argc, char **argv)
{
	struct archive_question question = { .kind = ASK_FLOWS };
	struct archive_source source = { 0 };
	struct selection selection;
	uint64_t limit = UINT64_MAX;
	int option;
	int status;

	selection_init(&selection);
	while ((option = cli_next_option(argc, argv, "n:", options, help)) != -1) {
		if (option == 'n')
			limit = cli_number("--limit", optarg, 1, UINT64_MAX);
		else if (option == OPTION_BY)
			question.flows.order = option_choice("--by", flow_orders);
		else if (option == OPTION_OPEN_FLOWS)
			selection.query.open_flows =
				cli_number("--open-flows", optarg, 16, ARCHIVE_MAX_OPEN_FLOWS);
		else if (!source_option(&source, option))
			selection_option(&selection, option);
	}
	selection_finish(&selection, argc, argv);
	question.query = selection.query;
	status = list_flows(&source, &selection, &question, limit);
	selection_free(&selection);
	return status;
}
