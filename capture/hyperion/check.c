/* hyperion check */
#include "capture/check/check.h"
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "common/progress.h"

static const char help[] =
	"usage: hyperion check --volume V [--no-repair]\n"
	"\n"
	"Reads the whole volume, verifies every checksum, and proves the index against the packets.\n"
	"Rewrites damaged metadata, and rebuilds an index that is damaged or lags behind. Ends with\n"
	"status 1 if packets are lost, which it lists, or if damage remains.\n"
	"\n" VOLUME_HELP "  --no-repair      change nothing\n"
	"\n"
	"Examples:\n"
	"  hyperion check --volume packets.vol\n";

enum {
	OPTION_NO_REPAIR = FIRST_OWN_OPTION
};

static const struct option options[] = {
	VOLUME_OPTIONS,
	{ "no-repair", no_argument, NULL, OPTION_NO_REPAIR },
	{ 0 },
};

static void show_progress(void *progress, uint64_t done, uint64_t total)
{
	progress_update(progress, done, total);
}

static void print_findings(const json_t *findings)
{
	const json_t *item;
	size_t i;

	json_array_foreach(json_object_get(findings, "damage"), i, item)
		puts(json_string_value(item));
	json_array_foreach(json_object_get(findings, "streams"), i, item) {
		const char *problem = text_in(item, "problem");

		printf("Stream %s: %s packets verified; index %s%s%s\n", text_in(item, "name"),
		       units_count(number_in(item, "packets")).text, text_in(item, "index"),
		       *problem ? ": " : "", problem);
	}
	json_array_foreach(json_object_get(findings, "lost"), i, item) {
		uint64_t packets = number_in(item, "packets");

		printf("Lost from stream %s: %s%spackets from %s to %s\n", text_in(item, "stream"),
		       packets ? units_count(packets).text : "", packets ? " " : "",
		       text_in(item, "from"), text_in(item, "to"));
	}
	if (number_in(findings, "damaged_metadata"))
		printf("Repaired %s of %s damaged structures\n",
		       units_count(number_in(findings, "repaired_metadata")).text,
		       units_count(number_in(findings, "damaged_metadata")).text);
	printf("Checked %s; %s\n", units_size(number_in(findings, "bytes")).text,
	       json_array_size(json_object_get(findings, "lost")) ? "the packets above are lost"
								  : "no packet is lost");
}

int check_main(int argc, char **argv)
{
	struct progress progress;
	struct archive_check_options settings = { true, show_progress, &progress };
	struct archive_source source = { 0 };
	struct error error;
	json_t *findings;
	int option;
	int status;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1)
		if (!source_option(&source, option))
			settings.repair = false;
	cli_expect_operands(argc, argv, 0, 0, "");
	source_require_volume(&source);
	progress_start(&progress, "checking", PROGRESS_BYTES);
	status = archive_check(&source.location, &settings, &findings, &error);
	progress_finish(&progress);
	if (status)
		return cli_fail("%s", error.message);
	(source.json ? print_json : print_findings)(findings);
	status = json_is_true(json_object_get(findings, "sound")) ? CLI_OK : CLI_FAILED;
	if (*text_in(findings, "repair_problem"))
		cli_warn("cannot repair: %s", text_in(findings, "repair_problem"));
	json_decref(findings);
	return status;
}
