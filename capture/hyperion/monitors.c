/* hyperion monitors */
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"

static const char help[] =
	"usage: hyperion monitors --nats URL [--forget NAME]\n"
	"\n"
	"Lists the monitors of a cluster, and the time that each has summarised. A * marks those\n"
	"whose turn it is to be their group's index node.\n"
	"\n" CLUSTER_HELP "  --json           print JSON\n"
	"  --forget NAME    take a retired monitor off the list, so that queries stop missing it\n"
	"\n"
	"examples:\n"
	"  hyperion monitors --nats nats://broker:4222\n"
	"  hyperion monitors --nats nats://broker:4222 --forget gateway\n";

enum {
	OPTION_FORGET = FIRST_OWN_OPTION
};

static const struct option options[] = {
	CLUSTER_OPTIONS,
	{ "json", no_argument, NULL, OPTION_JSON },
	{ "forget", required_argument, NULL, OPTION_FORGET },
	{ 0 },
};

static void print_monitors(const json_t *answer)
{
	const json_t *monitors = json_object_get(answer, "monitors"), *monitor;
	int name_width = column_width(monitors, "name", "MONITOR");
	int group_width = column_width(monitors, "group", "GROUP");
	size_t i;

	printf("%-*s  %-*s  %-8s  %9s  %-19s  %s\n", name_width, "MONITOR", group_width, "GROUP",
	       "STATE", "SUMMARIES", "FROM", "TO");
	json_array_foreach(monitors, i, monitor)
		printf("%-*s  %-*s  %-7s%c  %9s  %-19s  %s\n", name_width, text_in(monitor, "name"),
		       group_width, text_in(monitor, "group"), text_in(monitor, "state"),
		       json_is_true(json_object_get(monitor, "index_node")) ? '*' : ' ',
		       units_count(number_in(monitor, "summaries")).text,
		       time_in(monitor, "summarised_from").text,
		       time_in(monitor, "summarised_to").text);
}

static int forget(const struct archive_source *source, const char *name)
{
	struct error error;
	json_t *answer;

	if (cluster_forget(&source->cluster, name, &error))
		return cli_fail("%s", error.message);
	answer = json_pack("{ss}", "forgotten", name);
	if (source->json)
		print_json(answer);
	else
		printf("Queries no longer wait for %s.\n", name);
	json_decref(answer);
	return CLI_OK;
}

int monitors_main(int argc, char **argv)
{
	const struct archive_question question = { .kind = ASK_STATUS };
	struct archive_source source = { 0 };
	const char *retired = NULL;
	json_t *answer;
	int option;
	int status;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1)
		if (!source_option(&source, option))
			retired = optarg;
	cli_expect_operands(argc, argv, 0, 0, "");
	if (!*source.cluster.servers)
		cli_misuse("name the NATS server with --nats");
	if (retired)
		return forget(&source, retired);
	status = source_ask(&source, &question, &answer);
	if (status)
		return status;
	(source.json ? print_json : print_monitors)(answer);
	json_decref(answer);
	return CLI_OK;
}
