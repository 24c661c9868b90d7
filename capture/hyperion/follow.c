/* hyperion follow */
#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "capture/conversation/conversation.h"
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "common/macros.h"

#define HEX_ROW 16

static const char help[] =
	"usage: hyperion follow --volume V [--from TIME] [--to TIME] [--format F] [-n N] [EXPRESSION]\n"
	"\n"
	"Prints what was said in each flow that 'hyperion flows' lists, reassembled. Lines from the\n"
	"source start with >, and those from the destination with <. Holes are marked.\n"
	"\n" SOURCE_HELP CLUSTER_HELP SELECTION_HELP
	"  --format F       text (the default), hex, json, or raw for the bytes alone\n"
	"  --side S         only what the source sent, or only the destination\n"
	"  -n, --limit N    only the first so many flows\n"
	"\n"
	"Examples:\n"
	"  hyperion follow --volume packets.vol -n 1 name example.com and port 80\n"
	"  hyperion follow --volume packets.vol --format hex \"$(tail -n 1 eve.json)\"\n"
	"  hyperion follow --volume packets.vol --format raw --side destination port 49152 >reply\n";

enum {
	OPTION_FORMAT = FIRST_OWN_OPTION,
	OPTION_SIDE
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	CLUSTER_OPTIONS,
	SELECTION_OPTIONS,
	{ "format", required_argument, NULL, OPTION_FORMAT },
	{ "side", required_argument, NULL, OPTION_SIDE },
	{ "limit", required_argument, NULL, 'n' },
	{ 0 },
};

enum transcript_format {
	AS_TEXT,
	AS_HEX,
	AS_JSON,
	AS_RAW
};

struct transcript {
	FILE *file;
	enum transcript_format format;
	int side; /* -1 for both */
	uint64_t limit, flows;
	bool is_stream;	 /* so that a line may go on in the next piece */
	char open_line;	 /* its mark, or 0 */
	bool has_return; /* which is not shown if a line feed follows */
	uint64_t missing;
	int failure; /* errno */
};

static char mark_of(const struct piece *piece)
{
	return piece->sender ? '<' : '>';
}

/* Captured bytes must not steer a terminal. */
static char shown(uint8_t byte)
{
	return byte >= ' ' && byte <= '~' ? (char)byte : '.';
}

static void end_line(struct transcript *transcript)
{
	if (transcript->open_line)
		fputs(transcript->has_return ? ".\n" : "\n", transcript->file);
	transcript->open_line = 0;
	transcript->has_return = false;
}

static void print_text(struct transcript *transcript, const struct piece *piece)
{
	if (transcript->open_line != mark_of(piece) || !transcript->is_stream)
		end_line(transcript);
	for (const uint8_t *byte = piece->bytes; byte < piece->bytes + piece->length; byte++) {
		if (!transcript->open_line)
			fprintf(transcript->file, "%c ", mark_of(piece));
		if (*byte != '\n' && transcript->has_return)
			fputc('.', transcript->file);
		transcript->open_line = mark_of(piece);
		transcript->has_return = *byte == '\r';
		if (*byte == '\n')
			end_line(transcript);
		else if (*byte != '\r')
			fputc(*byte == '\t' ? '\t' : shown(*byte), transcript->file);
	}
}

static void print_hex(FILE *file, const struct piece *piece)
{
	for (uint64_t at = 0; at < piece->length; at += HEX_ROW) {
		char digits[3 * HEX_ROW + 1] = "", text[HEX_ROW + 1] = "";

		for (size_t i = 0; i < MIN(piece->length - at, HEX_ROW); i++) {
			snprintf(digits + 3 * i, 4, "%02x ", piece->bytes[at + i]);
			text[i] = shown(piece->bytes[at + i]);
		}
		fprintf(file, "%c %08" PRIx64 "  %-*s %s\n", mark_of(piece), piece->offset + at,
			3 * HEX_ROW, digits, text);
	}
}

static int print_line(FILE *file, json_t *json)
{
	if (!json)
		return -ENOMEM;
	json_dumpf(json, file, JSON_COMPACT | JSON_REAL_PRECISION(15));
	fputc('\n', file);
	json_decref(json);
	return 0;
}

static int print_piece(void *context, const struct piece *piece)
{
	struct transcript *transcript = context;
	int result = 0;

	if (transcript->side == !piece->sender)
		return 0;
	if (transcript->format == AS_JSON) {
		result = print_line(transcript->file, json_of_piece(piece));
	} else if (!piece->bytes && transcript->format == AS_RAW) {
		transcript->missing += piece->length;
	} else if (!piece->bytes) {
		/* No captured line can look like this one, since a space follows their mark. */
		end_line(transcript);
		fprintf(transcript->file, "%c[%s byte%s not captured]\n", mark_of(piece),
			units_count(piece->length).text, piece->length == 1 ? "" : "s");
	} else if (transcript->format == AS_RAW) {
		fwrite(piece->bytes, 1, piece->length, transcript->file);
	} else if (transcript->format == AS_HEX) {
		print_hex(transcript->file, piece);
	} else {
		print_text(transcript, piece);
	}
	if (ferror(transcript->file))
		transcript->failure = errno;
	return transcript->failure ? 1 : result;
}

static void print_heading(struct transcript *transcript, json_t *flow)
{
	char source[END_LABEL_SIZE], destination[END_LABEL_SIZE];
	const char *monitor = text_in(flow, "monitor");

	json_object_del(flow, "position");
	if (transcript->format == AS_JSON)
		print_line(transcript->file, json_pack("{sO}", "flow", flow));
	if (transcript->format != AS_TEXT && transcript->format != AS_HEX)
		return;
	label_end(source, flow, "source", "source_port");
	label_end(destination, flow, "destination", "destination_port");
	fprintf(transcript->file, "%s= %s %s %s > %s%s%s\n", transcript->flows ? "\n" : "",
		time_in(flow, "start").text, text_in(flow, "protocol"), source, destination,
		*monitor ? " on " : "", monitor);
}

static bool wants_more(const struct transcript *transcript)
{
	return transcript->flows < transcript->limit && !transcript->failure;
}

static int print_flows(struct archive *archive, const struct archive_query *query,
		       const json_t *flows, struct transcript *transcript, json_t *report,
		       struct error *error)
{
	for (size_t i = 0; i < json_array_size(flows) && wants_more(transcript); i++) {
		json_t *flow = json_array_get(flows, i), *own;
		int result;

		print_heading(transcript, flow);
		transcript->flows++;
		transcript->is_stream = !strcmp(text_in(flow, "protocol"), "tcp");
		result = conversation_read(archive, query, flow,
					   &(struct piece_reader){ print_piece, transcript }, &own,
					   error);
		end_line(transcript);
		if (result < 0)
			return result;
		/* The listing has told of this time's gaps, but not of what has happened since. */
		if (!json_is_true(json_object_get(own, "complete")))
			report_absorb(report, own);
		json_decref(own);
	}
	return 0;
}

static int print_pages(struct archive *archive, const struct archive_query *query,
		       struct transcript *transcript, json_t **report, struct error *error)
{
	struct archive_question question = { .kind = ASK_FLOWS, .query = *query };
	json_t *page = NULL;
	int result;

	do {
		json_t *answer;

		question.limit = MIN(transcript->limit - transcript->flows, FLOWS_MAX_PAGE);
		result = archive_ask(archive, &question, &answer, error);
		if (result)
			break;
		json_decref(page);
		page = answer;
		if (*report)
			report_absorb(*report, json_object_get(page, "report"));
		else
			*report = json_incref(json_object_get(page, "report"));
		result = print_flows(archive, query, json_object_get(page, "flows"), transcript,
				     *report, error);
		question.flows.after = json_string_value(json_object_get(page, "next"));
	} while (!result && question.flows.after && wants_more(transcript));
	json_decref(page);
	return result;
}

static int finish(struct transcript *transcript, const json_t *report, bool explain)
{
	if (!transcript->failure && fflush(transcript->file))
		transcript->failure = errno;
	if (transcript->failure == EPIPE)
		return CLI_OK;
	if (transcript->failure)
		return cli_fail("cannot write standard output: %s", strerror(transcript->failure));
	if (!transcript->flows)
		cli_warn("no flow matches");
	if (transcript->format == AS_RAW && transcript->flows > 1)
		cli_warn("the output joins %s flows; narrow the expression, or give -n 1",
			 units_count(transcript->flows).text);
	if (transcript->missing)
		cli_warn(
			"the output lacks %s bytes that were not captured; --format hex shows where",
			units_count(transcript->missing).text);
	return report_finish(report, explain);
}

static int follow(const struct archive_source *source, const struct selection *selection,
		  struct transcript *transcript)
{
	struct archive *archive;
	json_t *report = NULL;
	struct error error;
	int status = source_open(source, &archive);

	if (status)
		return status;
	transcript->file = open_standard_output();
	if (!transcript->file)
		status = cli_fail("cannot write standard output: %s", strerror(errno));
	else if (print_pages(archive, &selection->query, transcript, &report, &error))
		status = cli_fail("%s", error.message);
	else
		status = finish(transcript, report, selection->explain);
	if (transcript->file)
		fclose(transcript->file);
	json_decref(report);
	archive_close(archive);
	return status;
}

int follow_main(int argc, char **argv)
{
	static const char *const formats[] = { "text", "hex", "json", "raw", NULL };
	static const char *const sides[] = { "source", "destination", NULL };
	struct transcript transcript = { .side = -1, .limit = UINT64_MAX };
	struct archive_source source = { 0 };
	struct selection selection;
	int option;
	int status;

	selection_init(&selection);
	while ((option = cli_next_option(argc, argv, "n:", options, help)) != -1) {
		if (option == 'n')
			transcript.limit = cli_number("--limit", optarg, 1, UINT64_MAX);
		else if (option == OPTION_FORMAT)
			transcript.format = option_choice("--format", formats);
		else if (option == OPTION_SIDE)
			transcript.side = option_choice("--side", sides);
		else if (option == OPTION_JSON)
			transcript.format = AS_JSON;
		else if (!source_option(&source, option))
			selection_option(&selection, option);
	}
	if (transcript.format == AS_RAW && isatty(STDOUT_FILENO))
		cli_misuse("captured bytes are not for a terminal; redirect them");
	selection_finish(&selection, argc, argv);
	status = follow(&source, &selection, &transcript);
	selection_free(&selection);
	return status;
}
