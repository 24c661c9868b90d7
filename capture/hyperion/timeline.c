/* hyperion timeline */
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "common/clock.h"
#include "common/macros.h"

#define DEFAULT_ROWS 24

static const char help[] =
	"usage: hyperion timeline --volume V [--from TIME] [--to TIME] [--step DURATION] [EXPRESSION]\n"
	"\n"
	"Counts the matching packets in steps of time. With steps of whole minutes, and an expression\n"
	"of protocols and tags or none, the index answers and few packets are read.\n"
	"\n" SOURCE_HELP CLUSTER_HELP SELECTION_HELP
	"  --step DURATION  such as 10s or 1h (default: a round one)\n"
	"  --split S        a series for each stream, protocol or service\n"
	"\n"
	"Examples:\n"
	"  hyperion timeline --volume packets.vol --from today --step 1h --split service\n"
	"  hyperion timeline --volume packets.vol host 192.0.2.7\n";

enum {
	OPTION_STEP = FIRST_OWN_OPTION,
	OPTION_SPLIT
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	CLUSTER_OPTIONS,
	SELECTION_OPTIONS,
	{ "step", required_argument, NULL, OPTION_STEP },
	{ "split", required_argument, NULL, OPTION_SPLIT },
	{ 0 },
};

static uint64_t value_at(const json_t *series, const char *key, size_t bucket)
{
	return json_integer_value(json_array_get(json_object_get(series, key), bucket));
}

static void print_timeline(const json_t *answer)
{
	const json_t *all = json_object_get(answer, "series");
	size_t buckets = json_array_size(json_object_get(json_array_get(all, 0), "packets"));
	double seconds = json_number_value(json_object_get(answer, "step_seconds"));
	uint64_t step = ((uint64_t)(2 * seconds * NS_PER_SECOND) + 1) / 2;
	const json_t *series;
	uint64_t time = 0;
	size_t i;

	units_parse_time(text_in(answer, "from"), 0, &time, NULL);
	printf("%-30s %15s %11s  %s\n", "FROM", "PACKETS", "BYTES", "SERIES");
	for (size_t bucket = 0; bucket < buckets; bucket++, time += step) {
		json_array_foreach(all, i, series) {
			if (json_array_size(all) > 1 && !value_at(series, "packets", bucket))
				continue;
			printf("%-30s %15s %11s  %s\n",
			       (step % NS_PER_SECOND ? units_time(time) : units_local_time(time))
				       .text,
			       units_count(value_at(series, "packets", bucket)).text,
			       units_size(value_at(series, "bytes", bucket)).text,
			       text_in(series, "name"));
		}
	}
}

static int64_t step_option(void)
{
	uint64_t step = cli_duration("--step", optarg);

	if (!step)
		cli_misuse("--step cannot be 0");
	return (int64_t)MIN(step, INT64_MAX);
}

int timeline_main(int argc, char **argv)
{
	struct archive_question question = { .kind = ASK_TIMELINE, .buckets = DEFAULT_ROWS };
	struct selection selection;
	struct archive_source source = { 0 };
	int option;
	int status;

	selection_init(&selection);
	while ((option = cli_next_option(argc, argv, "", options, help)) != -1) {
		if (option == OPTION_STEP)
			question.step = step_option();
		else if (option == OPTION_SPLIT)
			question.split = option_choice("--split", timeline_splits);
		else if (!source_option(&source, option))
			selection_option(&selection, option);
	}
	selection_finish(&selection, argc, argv);
	status = answer_ask(&source, &selection, question, print_timeline);
	selection_free(&selection);
	return status;
}
