#include "capture/hyperion/report.h"

#include <string.h>
#include <unistd.h>

#include "common/macros.h"

uint64_t number_in(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

const char *text_in(const json_t *object, const char *key)
{
	const char *text = json_string_value(json_object_get(object, key));

	return text ? text : "";
}

struct units_text time_in(const json_t *object, const char *key)
{
	uint64_t time;

	if (units_parse_time(text_in(object, key), 0, &time, NULL))
		return (struct units_text){ "-" };
	return units_local_time(time);
}

void label_end(char text[END_LABEL_SIZE], const json_t *flow, const char *host_key,
	       const char *port_key)
{
	const char *host = text_in(flow, host_key);
	unsigned int port = number_in(flow, port_key);

	if (!json_is_integer(json_object_get(flow, port_key)))
		snprintf(text, END_LABEL_SIZE, "%s", host);
	else
		snprintf(text, END_LABEL_SIZE, strchr(host, ':') ? "[%s]:%u" : "%s:%u", host, port);
}

void print_json(const json_t *json)
{
	json_dumpf(json, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(12));
	putchar('\n');
}

int column_width(const json_t *rows, const char *key, const char *heading)
{
	const json_t *row;
	size_t width = strlen(heading);
	size_t i;

	json_array_foreach(rows, i, row)
		width = MAX(width, strlen(text_in(row, key)));
	return (int)width;
}

void print_streams(const json_t *streams)
{
	const json_t *stream;
	int width = column_width(streams, "name", "STREAM");
	size_t i;

	printf("%-*s %14s %9s %10s %10s %10s  %-19s  %-19s  %s\n", width, "STREAM", "PACKETS",
	       "MISSED", "DATA", "INDEX", "GUARANTEE", "FIRST", "LAST", "KEYS");
	json_array_foreach(streams, i, stream) {
		uint64_t guarantee = number_in(stream, "guarantee");

		printf("%-*s %14s %9s %10s %10s %10s  %-19s  %-19s  %s\n", width,
		       text_in(stream, "name"), units_count(number_in(stream, "packets")).text,
		       units_count(number_in(stream, "missed_packets")).text,
		       units_size(number_in(stream, "data_bytes")).text,
		       units_size(number_in(stream, "index_bytes")).text,
		       guarantee ? units_size(guarantee).text : "-", time_in(stream, "first").text,
		       time_in(stream, "last").text, text_in(stream, "keys"));
	}
}

static const char *explain_cause(const char *cause)
{
	static const char *const phrases[][2] = {
		{ "kernel", "dropped by the kernel" },
		{ "interface", "missed by the interface" },
		{ "buffer", "dropped while the volume was away or too slow" },
		{ "too-large", "too large for the volume's blocks" },
		{ "overwritten", "overwritten during the query" },
		{ "not-recorded", "not recorded" },
		{ "cutoff", "left out beyond the flow cutoff" },
		{ "duplicate", "left out as duplicates" },
		{ "damaged", "lost to damage (run 'hyperion check')" },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(phrases); i++)
		if (!strcmp(cause, phrases[i][0]))
			return phrases[i][1];
	return "missed";
}

static void warn_of_gap(const json_t *gap)
{
	const char *monitor = text_in(gap, "monitor");
	uint64_t packets = number_in(gap, "packets");
	const char *cause = text_in(gap, "cause");
	bool link_down = !packets && !strcmp(cause, "interface");

	/* A warning says the same. */
	if (!strcmp(cause, "expired"))
		return;
	cli_warn("gap in %s%s%s from %s to %s: %s%spackets %s", monitor, *monitor ? "/" : "",
		 text_in(gap, "stream"), text_in(gap, "from"), text_in(gap, "to"),
		 packets ? units_count(packets).text : "", packets ? " " : "",
		 link_down ? "missed while the interface was down, gone or without carrier"
			   : explain_cause(cause));
}

static void explain_report(const json_t *report)
{
	uint64_t bytes = number_in(report, "bytes_read");
	uint64_t held = number_in(report, "archive_bytes");
	const json_t *line;
	size_t i;

	json_array_foreach(json_object_get(report, "plan"), i, line)
		fprintf(stderr, "%s\n", json_is_string(line) ? json_string_value(line) : "");
	if (!json_object_get(report, "bytes_read"))
		return;
	fprintf(stderr, "visited: %s slabs, %s segments, %s chunks (%s not indexed), %s packets\n",
		units_count(number_in(report, "slabs_read")).text,
		units_count(number_in(report, "segments_read")).text,
		units_count(number_in(report, "chunks_read")).text,
		units_count(number_in(report, "unindexed_chunks_read")).text,
		units_count(number_in(report, "packets_scanned")).text);
	fprintf(stderr, "bytes read: %llu in %s reads, %.4f%% of %s\n", (unsigned long long)bytes,
		units_count(number_in(report, "reads")).text,
		held ? 100.0 * (double)bytes / (double)held : 0.0, units_size(held).text);
}

static void tell_of_list(const json_t *list)
{
	const json_t *seen = json_object_get(list, "seen");
	const json_t *entry;
	size_t i;

	if (!list)
		return;
	json_array_foreach(seen, i, entry)
		fprintf(stderr, "seen: %s in %s packets\n", text_in(entry, "entry"),
			units_count(number_in(entry, "packets")).text);
	fprintf(stderr, "%s of the list's %s entries were seen\n",
		units_count(json_array_size(seen)).text,
		units_count(number_in(list, "entries")).text);
}

int report_finish(const json_t *report, bool explain)
{
	const json_t *item;
	size_t i;

	fflush(stdout);
	if (explain)
		explain_report(report);
	tell_of_list(json_object_get(report, "list"));
	json_array_foreach(json_object_get(report, "gaps"), i, item)
		warn_of_gap(item);
	json_array_foreach(json_object_get(report, "warnings"), i, item)
		cli_warn("%s", json_is_string(item) ? json_string_value(item) : "");
	if (json_is_true(json_object_get(report, "complete")))
		return CLI_OK;
	cli_warn("the answer is incomplete");
	return json_object_get(report, "monitors") ? CLUSTER_EXIT_PARTIAL : CLI_FAILED;
}

int answer_ask(const struct archive_source *source, const struct selection *selection,
	       struct archive_question question, void (*print)(const json_t *answer))
{
	json_t *answer;
	int status;

	question.query = selection->query;
	status = source_ask(source, &question, &answer);
	if (status)
		return status;
	(source->json ? print_json : print)(answer);
	status = report_finish(json_object_get(answer, "report"), selection->explain);
	json_decref(answer);
	return status;
}

FILE *open_standard_output(void)
{
	int descriptor = dup(STDOUT_FILENO);

	if (descriptor < 0)
		return NULL;

	FILE *file = fdopen(descriptor, "w");

	if (!file)
		close(descriptor);
	return file;
}
