/* hyperion stream */
#include <string.h>

#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "capture/index/keys.h"
#include "capture/writer/writer.h"
#include "common/macros.h"

static const char help[] =
	"usage: hyperion stream --volume V [list]\n"
	"       hyperion stream --volume V add|set NAME [--guarantee SIZE] [--keys LIST]\n"
	"       hyperion stream --volume V remove|reindex NAME\n"
	"\n"
	"Lists or changes the streams of a volume, also while it is recorded. remove discards a\n"
	"stream's packets. reindex builds its index afresh, with the keys that it has now.\n"
	"\n" SOURCE_HELP
	"  --guarantee SIZE the newest bytes that are never overwritten (default 0)\n"
	"  --keys LIST      what signatures index: auto (the default), all, none, or some of\n"
	"                   host, port, net, tag, host+host and host+port\n"
	"\n"
	"Examples:\n"
	"  hyperion stream --volume packets.vol add uplink --guarantee 2G\n"
	"  hyperion stream --volume packets.vol set uplink --keys host,port,host+port\n";

enum {
	OPTION_GUARANTEE = FIRST_OWN_OPTION,
	OPTION_KEYS
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	{ "guarantee", required_argument, NULL, OPTION_GUARANTEE },
	{ "keys", required_argument, NULL, OPTION_KEYS },
	{ 0 },
};

static void read_action(struct archive_stream_change *change, int argc, char **argv)
{
	static const struct {
		const char *word;
		int action;
	} actions[] = { { "add", STREAM_ADD },
			{ "set", STREAM_SET },
			{ "remove", STREAM_REMOVE },
			{ "reindex", STREAM_REINDEX } };
	bool has_settings = change->has_guarantee || change->keys;
	size_t i = 0;

	if (optind == argc || !strcmp(argv[optind], "list")) {
		cli_expect_operands(argc, argv, 0, 1, "list");
		if (has_settings)
			cli_misuse("--guarantee and --keys go with 'add NAME' or 'set NAME'");
		return;
	}
	while (i < ARRAY_LENGTH(actions) && strcmp(argv[optind], actions[i].word) != 0)
		i++;
	if (i == ARRAY_LENGTH(actions))
		cli_misuse("'%s' is none of list, add, set, remove and reindex", argv[optind]);
	optind++;
	cli_expect_operands(argc, argv, 1, 1, "NAME");
	change->action = actions[i].action;
	change->name = argv[optind];
	if (change->action == STREAM_SET && !has_settings)
		cli_misuse("say what to set, with --guarantee or --keys");
	if (change->action == STREAM_REMOVE && has_settings)
		cli_misuse("remove takes neither --guarantee nor --keys");
}

static int change_and_list(const struct archive_source *source,
			   const struct archive_stream_change *change)
{
	json_t *status;
	int result = source_change_stream(source, change, &status);

	if (result)
		return result;
	(source->json ? print_json : print_streams)(json_object_get(status, "streams"));
	json_decref(status);
	return CLI_OK;
}

int stream_main(int argc, char **argv)
{
	struct archive_stream_change change = { 0 };
	struct archive_source source = { 0 };
	struct error error;
	uint32_t keys;
	int option;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1) {
		if (option == OPTION_GUARANTEE) {
			change.guarantee = cli_size("--guarantee", optarg);
			change.has_guarantee = true;
		} else if (option == OPTION_KEYS) {
			change.keys = optarg;
			if (strcasecmp(optarg, "auto") != 0 && keys_parse(optarg, &keys, &error))
				cli_misuse("%s", error.message);
		} else {
			source_option(&source, option);
		}
	}
	read_action(&change, argc, argv);
	return change_and_list(&source, &change);
}
