/* hyperion hold */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "capture/expression/expression.h"
#include "capture/hyperion/commands.h"
#include "capture/hyperion/destination.h"
#include "capture/hyperion/known.h"
#include "capture/hyperion/report.h"
#include "capture/index/array.h"
#include "capture/index/format.h"
#include "capture/packet/reader.h"
#include "capture/writer/writer.h"
#include "common/macros.h"

#define BATCH 256
/* Checksums, and the ends of blocks that no packet fits. */
#define OVERHEAD_SHARE 16

static const char help[] =
	"usage: hyperion hold --volume V [OPTION]... CASE [EXPRESSION]\n"
	"       hyperion hold --volume V --cases\n"
	"       hyperion hold --volume V --release CASE\n"
	"\n"
	"Copies the packets that match into a case, where nothing overwrites them until it is\n"
	"released. Holding more under the same name adds to the case. It works while recording.\n"
	"'hyperion query --stream CASE' searches a case.\n"
	"\n" SOURCE_HELP SELECTION_HELP "  --cases          list the cases\n"
	"  --release CASE   discard the case's copies, and give its room back\n"
	"\n"
	"Examples:\n"
	"  hyperion hold --volume packets.vol --from '2h ago' case-17 host 192.0.2.7\n"
	"  hyperion query --volume packets.vol --stream case-17 -w case-17.pcap\n"
	"  hyperion hold --volume packets.vol --release case-17\n";

enum {
	OPTION_LIST_CASES = FIRST_OWN_OPTION,
	OPTION_RELEASE
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	SELECTION_OPTIONS,
	{ "cases", no_argument, NULL, OPTION_LIST_CASES },
	{ "release", required_argument, NULL, OPTION_RELEASE },
	{ 0 },
};

struct hold {
	struct archive *archive; /* to read from */
	const char *name;
	struct array held; /* the hashes of the case's packets, sorted */
	/* On a full volume, storing the first copies could overwrite the packets still to be read.
	 */
	FILE *spool;
	uint64_t packets;
	uint64_t bytes;
	uint64_t known;
	json_t *report;
	json_t *case_report; /* with the gaps that the case has already */
};

static int by_value(const void *one, const void *other)
{
	uint64_t first = *(const uint64_t *)one;
	uint64_t second = *(const uint64_t *)other;

	return (first > second) - (first < second);
}

static int read_case(struct hold *hold, struct error *error)
{
	struct archive_cursor *cursor;
	struct archive_query query;
	struct packet packet;
	int result;

	archive_query_init(&query);
	query.streams = hold->name;
	result = archive_search(hold->archive, &query, &cursor, error);
	if (result)
		return result == -ENOENT ? 0 : result;
	while (!result && (result = archive_cursor_next(cursor, &packet, NULL, error)) > 0) {
		uint64_t hash = known_packet_hash(&packet);

		result = array_append(&hold->held, &hash, sizeof(hash))
				 ? 0
				 : error_set(error, -ENOMEM, "out of memory");
	}
	hold->case_report = archive_cursor_report(cursor);
	archive_cursor_close(cursor);
	if (hold->held.size)
		qsort(hold->held.data, ARRAY_COUNT(&hold->held, uint64_t), sizeof(uint64_t),
		      by_value);
	return result;
}

static bool is_held(const struct hold *hold, const struct packet *packet)
{
	uint64_t hash = hold->held.size ? known_packet_hash(packet) : 0;

	return hold->held.size && bsearch(&hash, hold->held.data, ARRAY_COUNT(&hold->held, hash),
					  sizeof(hash), by_value);
}

static int open_spool(struct hold *hold, const char *folder, struct error *error)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/hyperion-hold.XXXXXX", folder);

	int fd = mkstemp(path);

	if (fd < 0)
		return error_set(error, -errno,
				 "cannot make a file in %s: %s; TMPDIR names another folder",
				 folder, strerror(errno));
	unlink(path);
	hold->spool = fdopen(fd, "w+");
	if (hold->spool)
		return 0;
	close(fd);
	return error_set(error, -ENOMEM, "out of memory");
}

static int spool_packets(struct hold *hold, struct archive_cursor *cursor, struct error *error)
{
	struct packet_writer *writer = packet_writer_create(
		hold->spool, "the temporary file in TMPDIR", PACKET_FORMAT_PCAPNG);
	struct packet packet;
	int result = 0;

	if (!writer)
		return error_set(error, -ENOMEM, "out of memory");
	while (!result && (result = archive_cursor_next(cursor, &packet, NULL, error)) > 0) {
		result = 0;
		if (is_held(hold, &packet)) {
			hold->known++;
			continue;
		}
		hold->packets++;
		hold->bytes += sizeof(struct short_packet_header) + packet.captured_length;
		result = packet_writer_add(writer, &packet, NULL, error);
	}
	if (!result)
		result = packet_writer_finish(writer, error);
	packet_writer_destroy(writer);
	return result;
}

static int gather(struct hold *hold, const struct archive_query *query, struct error *error)
{
	struct archive_cursor *cursor;
	int result = open_spool(hold, getenv("TMPDIR") ?: "/var/tmp", error);

	if (!result)
		result = archive_search(hold->archive, query, &cursor, error);
	if (result)
		return result;
	result = spool_packets(hold, cursor, error);
	hold->report = archive_cursor_report(cursor);
	archive_cursor_close(cursor);
	return result;
}

static int store_spool(struct hold *hold, struct archive_store *store, struct error *error)
{
	struct packet packets[BATCH];
	struct packet_reader *reader;
	int result;

	if (fseek(hold->spool, 0, SEEK_SET))
		return error_set(error, -errno, "the temporary file: %m");
	result = packet_reader_open_fd(fileno(hold->spool), "the temporary file", &reader, error);
	if (result)
		return result;
	while (!result && (result = packet_reader_next(reader, packets, BATCH, error)) > 0)
		result = store->operations->add(store, packets, result, error);
	packet_reader_close(reader);
	return result;
}

/* False for a gap that no chunk can record. */
static bool read_gap(const json_t *json, struct archive_gap *gap)
{
	static const enum archive_gap_cause causes[] = { GAP_KERNEL,	   GAP_INTERFACE,
							 GAP_BUFFER,	   GAP_TOO_LARGE,
							 GAP_NOT_RECORDED, GAP_CUTOFF };
	uint64_t first, last;

	if (units_parse_time(text_in(json, "from"), 0, &first, NULL) ||
	    units_parse_time(text_in(json, "to"), 0, &last, NULL))
		return false;
	*gap = (struct archive_gap){ (int64_t)first, (int64_t)last, number_in(json, "packets"), 0 };
	for (size_t i = 0; i < ARRAY_LENGTH(causes); i++)
		if (!strcmp(text_in(json, "cause"), archive_gap_cause_name(causes[i])))
			gap->cause = causes[i];
	if (gap->cause == GAP_INTERFACE && !gap->packets)
		gap->cause = GAP_LINK_DOWN;
	return gap->cause;
}

/* False if the case has all of the gap. One that has grown since is left with its new packets. */
static bool keep_new_part(const struct hold *hold, struct archive_gap *gap)
{
	struct archive_gap held;
	const json_t *json;
	size_t i;

	json_array_foreach(json_object_get(hold->case_report, "gaps"), i, json) {
		if (!read_gap(json, &held) || held.cause != gap->cause || held.first > gap->first)
			continue;
		if (held.last >= gap->last)
			return false;
		if (held.first == gap->first && held.packets < gap->packets)
			gap->packets -= held.packets;
	}
	return true;
}

/* A case goes on saying what its queries could not find, after the streams have forgotten. */
static int store_gaps(const struct hold *hold, struct archive_store *store, struct error *error)
{
	struct archive_gap gap;
	const json_t *json;
	int result = 0;
	size_t i;

	json_array_foreach(json_object_get(hold->report, "gaps"), i, json)
		if (!result && read_gap(json, &gap) && keep_new_part(hold, &gap))
			result = store->operations->add_gap(store, &gap, error);
	return result;
}

static int store_case(struct hold *hold, struct archive *archive, json_t **outcome,
		      struct error *error)
{
	struct archive_store_request request = { .stream = hold->name,
						 .is_case = true,
						 .case_bytes = hold->bytes +
							       hold->bytes / OVERHEAD_SHARE };
	struct archive_store *store;
	int result = archive_store_open(archive, &request, &store, error);

	if (result)
		return result;
	result = store_spool(hold, store, error);
	if (!result)
		result = store_gaps(hold, store, error);

	int finished = store->operations->finish(store, outcome, result ? NULL : error);

	result = result ? result : finished;
	return result ? error_prefix(error, result, "case '%s' has only some of the packets",
				     hold->name)
		      : 0;
}

static void print_outcome(const struct hold *hold, const json_t *outcome, bool as_json)
{
	if (!as_json) {
		printf("Held %s packets (%s) in case '%s'",
		       units_count(number_in(outcome, "packets")).text,
		       units_size(number_in(outcome, "bytes")).text, hold->name);
		if (hold->known)
			printf(", which had %s more already", units_count(hold->known).text);
		putchar('\n');
		return;
	}

	json_t *json = json_pack("{ss sO sO sI sO sO}", "case", hold->name, "packets",
				 json_object_get(outcome, "packets"), "bytes",
				 json_object_get(outcome, "bytes"), "known_packets",
				 (json_int_t)hold->known, "overwritten",
				 json_object_get(outcome, "overwritten"), "report", hold->report);

	print_json(json);
	json_decref(json);
}

/* Opening a writer frees the oldest blocks too, so that comes after the reading. */
static int hold_packets(struct hold *hold, const struct archive_source *source,
			const struct selection *selection)
{
	struct destination destination;
	json_t *outcome = NULL;
	struct error error;
	int status = source_open(source, &hold->archive);

	if (status)
		return status;
	if (read_case(hold, &error) || gather(hold, &selection->query, &error))
		status = cli_fail("%s", error.message);
	archive_close(hold->archive);
	if (!status && !hold->packets && !hold->known) {
		report_finish(hold->report, selection->explain);
		return cli_fail("no packet matches, so nothing is held");
	}
	if (status || (status = destination_open(source, &destination)) != 0)
		return status;
	if (store_case(hold, destination.archive, &outcome, &error))
		status = cli_fail("%s", error.message);
	status = destination_close(&destination) ?: status;
	if (!status) {
		print_outcome(hold, outcome, source->json);
		status = report_finish(hold->report, selection->explain);
		status = destination_warn(outcome) ?: status;
	}
	json_decref(outcome);
	return status;
}

/* Without a name, "hold not port 22" would hold just the wrong packets, in a case called "not". */
static void refuse_word_of_expression(const char *name, struct archive_query query)
{
	struct expression *expression;
	struct error error;
	char *whole;

	if (asprintf(&whole, "%s %s", name, query.expression ?: "") < 0)
		exit(cli_fail("out of memory"));
	query.expression = whole;

	int result = archive_query_parse(&query, &expression, &error);

	free(whole);
	if (result)
		return;
	expression_free(expression);
	cli_misuse("'%s' reads as the start of the expression; put the case's name before it",
		   name);
}

static int add_to_case(const struct archive_source *source, struct selection *selection, int argc,
		       char **argv)
{
	struct hold hold = { 0 };

	cli_expect_operands(argc, argv, 1, -1, "CASE");
	hold.name = argv[optind++];
	selection_finish(selection, argc, argv);

	const struct archive_query *query = &selection->query;

	/* Or a forgotten name would take a one-word expression's place, and hold the whole volume.
	 */
	if (!query->expression && !query->bpf && !query->list && !query->streams && !query->from &&
	    query->to == INT64_MAX)
		cli_misuse(
			"say which packets case '%s' is to hold, with an expression, --from, --to or --stream",
			hold.name);
	refuse_word_of_expression(hold.name, *query);

	int status = hold_packets(&hold, source, selection);

	if (hold.spool)
		fclose(hold.spool);
	array_free(&hold.held);
	json_decref(hold.report);
	json_decref(hold.case_report);
	return status;
}

static int list_cases(const struct archive_source *source, const char *released)
{
	struct archive_stream_change release = { .action = STREAM_RELEASE, .name = released };
	json_t *status;
	int result = source_change_stream(source, &release, &status);

	if (result)
		return result;

	json_t *streams = json_object_get(status, "streams");

	for (size_t i = json_array_size(streams); i--;)
		if (!json_is_true(json_object_get(json_array_get(streams, i), "held")))
			json_array_remove(streams, i);
	if (released && !source->json)
		printf("Released case '%s'\n", released);
	else
		(source->json ? print_json : print_streams)(streams);
	json_decref(status);
	return CLI_OK;
}

int hold_main(int argc, char **argv)
{
	struct archive_source source = { 0 };
	struct selection selection;
	const char *released = NULL;
	bool selects = false;
	bool list = false;
	int option;
	int status;

	selection_init(&selection);
	while ((option = cli_next_option(argc, argv, "", options, help)) != -1) {
		if (option == OPTION_LIST_CASES) {
			list = true;
		} else if (option == OPTION_RELEASE) {
			if (released)
				cli_misuse("release one case at a time");
			released = optarg;
		} else if (!source_option(&source, option)) {
			selection_option(&selection, option);
			selects = true;
		}
	}
	if ((list || released) && (selects || optind < argc))
		cli_misuse("--cases and --release are about whole cases, and take no query");
	status = list || released ? list_cases(&source, released)
				  : add_to_case(&source, &selection, argc, argv);
	selection_free(&selection);
	return status;
}
