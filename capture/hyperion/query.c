/* hyperion query */
#include <errno.h>
#include <inttypes.h>
#include <stdio_ext.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "common/progress.h"

static const char help[] =
	"usage: hyperion query --volume V [--from TIME] [--to TIME] [--count | -w FILE] [EXPRESSION]\n"
	"\n"
	"Finds packets, and prints a line for each. The expression is in tcpdump's words, and\n"
	"matches at any depth of tagging and tunnelling. Without one, every packet matches.\n"
	"\n" SOURCE_HELP CLUSTER_HELP SELECTION_HELP
	"  --count          print only the number of packets\n"
	"  -w FILE          write a capture file; - is standard output\n"
	"  --format F       text, json, pcap or pcapng. With -w the default is pcap, or pcapng\n"
	"                   for a name that ends so, where link types are mixed, and with --nats\n"
	"                   unless the name ends in .pcap\n"
	"  --limit N        stop after so many packets\n"
	"\n"
	"Examples:\n"
	"  hyperion query --volume packets.vol --from '2h ago' host 192.0.2.7 and port 25\n"
	"  hyperion query --volume packets.vol --count --explain 'net 10.1.0.0/16 and not tcp'\n"
	"  hyperion query --volume packets.vol -w - udp port 53 | tcpdump -nr -\n"
	"  hyperion query --nats nats://broker:4222 --from 9:00 --to 9:05 host 192.0.2.7\n";

enum {
	OPTION_COUNT = FIRST_OWN_OPTION,
	OPTION_FORMAT,
	OPTION_LIMIT
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	CLUSTER_OPTIONS,
	SELECTION_OPTIONS,
	{ "count", no_argument, NULL, OPTION_COUNT },
	{ "write", required_argument, NULL, 'w' },
	{ "format", required_argument, NULL, OPTION_FORMAT },
	{ "limit", required_argument, NULL, OPTION_LIMIT },
	{ 0 },
};

struct query_request {
	struct archive_source source;
	struct selection selection;
	bool count;
	const char *path;
	bool has_format;
	enum packet_format format;
	uint64_t limit;

	struct progress progress;
	uint64_t found;
};

static bool to_standard_output(const struct query_request *request)
{
	return !request->path || !strcmp(request->path, "-");
}

static void refuse_to_overwrite_volume(const struct query_request *request)
{
	const struct streamfs_location *location = &request->source.location;
	struct stat output;
	struct stat device;

	if (to_standard_output(request) || stat(request->path, &output))
		return;
	for (unsigned int i = 0; i < location->count; i++)
		if (!stat(location->paths[i], &device) && device.st_dev == output.st_dev &&
		    device.st_ino == output.st_ino)
			cli_misuse("-w %s would overwrite the volume; name another file",
				   request->path);
}

static void read_options(struct query_request *request, int argc, char **argv)
{
	static const char *const formats[] = { "text", "json", "pcap", "pcapng", NULL };
	int option;

	while ((option = cli_next_option(argc, argv, "w:", options, help)) != -1) {
		if (option == 'w')
			request->path = optarg;
		else if (option == OPTION_LIMIT)
			request->limit = cli_number("--limit", optarg, 1, UINT64_MAX);
		else if (option == OPTION_COUNT)
			request->count = true;
		else if (option == OPTION_FORMAT)
			request->has_format = !packet_format_parse(
				formats[option_choice("--format", formats)], &request->format);
		else if (!source_option(&request->source, option))
			selection_option(&request->selection, option);
	}
	if (request->count && (request->path || request->has_format || request->limit))
		cli_misuse("--count goes with none of -w, --format and --limit");
	selection_finish(&request->selection, argc, argv);
	refuse_to_overwrite_volume(request);
}

static enum packet_format choose_format(const struct query_request *request, bool mixed_links)
{
	const char *suffix = request->path ? strrchr(request->path, '.') : NULL;

	if (request->has_format)
		return request->format;
	if (!request->path || (request->source.json && to_standard_output(request)))
		return request->source.json ? PACKET_FORMAT_JSON : PACKET_FORMAT_TEXT;
	/* Only pcapng can say which monitor saw a packet. */
	if (request->source.is_cluster && (!suffix || strcasecmp(suffix, ".pcap") != 0))
		return PACKET_FORMAT_PCAPNG;
	if (mixed_links || (suffix && !strcasecmp(suffix, ".pcapng")))
		return PACKET_FORMAT_PCAPNG;
	return PACKET_FORMAT_PCAP;
}

/* The archive polls this between reads, which is when there is progress to show. */
static bool show_progress(void *context)
{
	struct query_request *request = context;

	progress_update(&request->progress, request->found, 0);
	return false;
}

static int copy_packets(struct query_request *request, struct archive_cursor *cursor,
			struct packet_writer *writer, struct error *error)
{
	struct packet_origin origin;
	struct packet packet;
	int result = 0;

	while (!result && (!request->limit || request->found < request->limit) &&
	       (result = archive_cursor_next(cursor, &packet, &origin, error)) > 0) {
		result = packet_writer_add(writer, &packet, &origin, error);
		request->found += !result;
	}

	int finished = packet_writer_finish(writer, result ? NULL : error);

	return result ? result : finished;
}

static int write_packets(struct query_request *request, struct archive_cursor *cursor,
			 struct error *error)
{
	static char buffer[256 << 10];
	enum packet_format format = choose_format(request, cursor->mixed_links);
	const char *name = to_standard_output(request) ? "standard output" : request->path;
	FILE *file = to_standard_output(request) ? open_standard_output() : fopen(name, "we");
	struct packet_writer *writer = NULL;
	int result;

	if (!file)
		return error_set(error, -EIO, "cannot write %s: %s", name, strerror(errno));
	__fsetlocking(file, FSETLOCKING_BYCALLER);
	if (isatty(fileno(file)))
		request->progress.enabled = false;
	else
		setvbuf(file, buffer, _IOFBF, sizeof(buffer));
	if (isatty(fileno(file)) &&
	    (format == PACKET_FORMAT_PCAP || format == PACKET_FORMAT_PCAPNG))
		result = error_set(error, -EINVAL,
				   "a capture file is not for a terminal; redirect it");
	else if (!(writer = packet_writer_create(file, name, format)))
		result = error_set(error, -ENOMEM, "out of memory");
	else
		result = copy_packets(request, cursor, writer, error);
	if (writer)
		packet_writer_destroy(writer);
	if (fclose(file) && !result)
		result = error_set(error, -EIO, "cannot write %s: %s", name, strerror(errno));
	return result;
}

static int finish_search(const struct query_request *request, struct archive_cursor *cursor)
{
	json_t *report = archive_cursor_report(cursor);
	int status = report_finish(report, request->selection.explain);

	if (request->source.json && !to_standard_output(request)) {
		json_t *summary = json_pack("{sI sO}", "packets", (json_int_t)request->found,
					    "report", report);

		print_json(summary);
		json_decref(summary);
	}
	json_decref(report);
	return status;
}

static int search(struct query_request *request)
{
	struct archive_cursor *cursor = NULL;
	struct archive *archive;
	struct error error;
	int status = source_open(&request->source, &archive);
	int result;

	if (status)
		return status;
	progress_start(&request->progress, "packets found", PROGRESS_ITEMS);
	if (request->progress.enabled)
		request->selection.query.cancel = (struct archive_cancel){ show_progress, request };
	result = archive_search(archive, &request->selection.query, &cursor, &error);
	if (!result)
		result = write_packets(request, cursor, &error);
	progress_finish(&request->progress);
	if (!result)
		status = finish_search(request, cursor);
	else if (result != -EPIPE || !to_standard_output(request))
		status = cli_fail("%s", error.message);
	if (cursor)
		archive_cursor_close(cursor);
	archive_close(archive);
	return status;
}

static void print_count(const json_t *answer)
{
	printf("%" PRIu64 "\n", number_in(answer, "packets"));
}

int query_main(int argc, char **argv)
{
	const struct archive_question count = { .kind = ASK_COUNT };
	struct query_request request = { 0 };
	int status;

	selection_init(&request.selection);
	read_options(&request, argc, argv);
	if (request.count)
		status = answer_ask(&request.source, &request.selection, count, print_count);
	else
		status = search(&request);
	selection_free(&request.selection);
	return status;
}
