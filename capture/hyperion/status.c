/* hyperion status */
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"

static const char help[] =
	"usage: hyperion status --volume V\n"
	"\n"
	"Shows a volume, what each stream holds, and the recorder if one runs on this machine.\n"
	"\n" SOURCE_HELP "\n"
	"Examples:\n"
	"  hyperion status --volume packets.vol\n"
	"  hyperion status --volume packets.vol --json\n";

static const struct option options[] = { SOURCE_OPTIONS, { 0 } };

/* The recorder says what it likes of itself, so this shows any JSON as an outline. */
static void print_outline(const char *name, const json_t *value, int depth)
{
	const json_t *member;
	const char *key;
	size_t i;

	if (json_is_array(value)) {
		json_array_foreach(value, i, member)
			print_outline(name, member, depth);
		return;
	}
	if (json_is_null(value))
		return;
	printf("%*s", 2 * depth, "");
	for (; *name; name++)
		putchar(*name == '_' ? ' ' : *name);
	fputs(json_is_object(value) ? ":" : ": ", stdout);
	if (json_is_string(value))
		fputs(json_string_value(value), stdout);
	else if (json_is_integer(value))
		fputs(units_count(json_integer_value(value)).text, stdout);
	else if (json_is_boolean(value))
		fputs(json_is_true(value) ? "yes" : "no", stdout);
	else if (json_is_real(value))
		printf("%g", json_real_value(value));
	putchar('\n');
	json_object_foreach((json_t *)value, key, member)
		print_outline(key, member, depth + 1);
}

static void print_remarks(const json_t *stream)
{
	const char *name = text_in(stream, "name");
	uint64_t cut_off = number_in(stream, "cutoff_packets");
	uint64_t duplicates = number_in(stream, "duplicate_packets");

	if (json_is_true(json_object_get(stream, "held")))
		printf("'%s' is a held case.\n", name);
	if (cut_off || duplicates)
		printf("'%s' has left out %s packets beyond the flow cutoff, and %s duplicates.\n",
		       name, units_count(cut_off).text, units_count(duplicates).text);
}

static void print_status(const json_t *status)
{
	const json_t *volume = json_object_get(status, "volume");
	const json_t *streams = json_object_get(status, "streams");
	const json_t *recorder = json_object_get(status, "recorder");
	const char *state = json_is_true(json_object_get(volume, "closed_cleanly"))
				    ? "closed"
				    : "being written, or left by a crash";
	const json_t *stream;
	uint64_t held = 0;
	size_t i;

	json_array_foreach(streams, i, stream)
		held += number_in(stream, "held_bytes");
	printf("Volume %s: %s, last commit %s\n", text_in(volume, "uuid"),
	       json_is_object(recorder) ? "recording" : state, time_in(volume, "commit_time").text);
	printf("%s used of %s on %u device%s; %s free for guarantees\n\n", units_size(held).text,
	       units_size(number_in(volume, "size")).text,
	       (unsigned int)number_in(volume, "devices"),
	       number_in(volume, "devices") == 1 ? "" : "s",
	       units_size(number_in(volume, "unreserved")).text);
	if (json_array_size(streams))
		print_streams(streams);
	else
		puts("No streams yet: add packets with 'hyperion import' or hyperion-capture.");
	json_array_foreach(streams, i, stream)
		print_remarks(stream);
	if (json_is_object(recorder)) {
		putchar('\n');
		print_outline("Recorder", recorder, 0);
	}
}

int status_main(int argc, char **argv)
{
	struct archive_source source = { 0 };
	json_t *status;
	int option;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1)
		source_option(&source, option);
	cli_expect_operands(argc, argv, 0, 0, "");
	if (source_ask(&source, &(struct archive_question){ .kind = ASK_STATUS }, &status))
		return CLI_FAILED;
	(source.json ? print_json : print_status)(status);
	json_decref(status);
	return CLI_OK;
}
