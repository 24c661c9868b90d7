#include "common/cli.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/summary.h"

static const char help[] =
	"usage: dssadm format SSD [OPTION]...\n"
	"Makes a block device or a file into an empty cache.\n\n"
	"  --mirror SSD2  keep everything on SSD2 too. Either path then names the cache\n"
	"  --size SIZE    use this much of SSD, creating it if it is a new file (default: all)\n"
	"  --blocks N     make room for exactly N cached blocks of 4 KiB instead\n"
	"  --policy NAME  adaptive (the default), paper or lru\n"
	"  --no-discard   set discard=off, and do not discard the space of a block device first\n"
	"  --force        overwrite a file system, or a cache that holds dirty data\n"
	"  --json         print the new cache as 'dssadm stats --json' does\n\n"
	"Examples:\n"
	"  dssadm format /dev/nvme0n1\n"
	"  dssadm format /dev/nvme0n1 --mirror /dev/nvme1n1\n"
	"  dssadm format cache.img --size 10G --policy paper\n";

static int describe(const char *path, bool json)
{
	json_t *stats = client_call(path, request_new("stats", NULL), "Reading");

	if (!stats)
		return CLI_FAILED;
	if (json)
		print_json(stats);
	else
		printf("Formatted %s: room for %s (%s blocks), policy %s\n", path,
		       field_blocks(stats, "capacity_blocks").text,
		       units_count(field_number(stats, "capacity_blocks")).text,
		       field_text(json_object_get(stats, "settings"), "policy"));
	if (!json && field_is_mirrored(stats))
		summary_print_members(stdout, stats);
	json_decref(stats);
	return CLI_OK;
}

int format_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "size", required_argument, NULL, 's' },
		{ "mirror", required_argument, NULL, 'm' },
		{ "blocks", required_argument, NULL, 'b' },
		{ "policy", required_argument, NULL, 'p' },
		{ "no-discard", no_argument, NULL, 'n' },
		{ "force", no_argument, NULL, 'f' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct cache_settings settings;
	struct cache_format_options options = { .settings = &settings };
	struct error error;
	bool json = false;
	int option;

	cache_settings_init(&settings);
	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		if (option == 's' && !(options.size = cli_size("--size", optarg)))
			cli_misuse("--size: a cache cannot be empty");
		if (option == 'b')
			options.blocks = cli_number("--blocks", optarg, 1, UINT32_MAX);
		if (option == 'p' && cache_settings_set(&settings, "policy", optarg, &error))
			cli_misuse("%s", error.message);
		if (option == 'm' && options.mirror)
			cli_misuse("a mirror has two members, so give --mirror once");
		if (option == 'm')
			options.mirror = optarg;
		if (option == 'n')
			settings.discard = DISCARD_MODE_OFF;
		options.force |= option == 'f';
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 1, "SSD");
	if (options.size && options.blocks)
		cli_misuse("give --size or --blocks, not both");
	if (cache_format(argv[optind], &options, &error))
		return cli_fail("%s", error.message);
	return describe(argv[optind], json);
}
