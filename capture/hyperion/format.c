/* hyperion format */
#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"

static const char help[] =
	"usage: hyperion format --volume V [--size SIZE] [--block-size SIZE] [--force]\n"
	"\n"
	"Makes an empty volume. Once it is full, the oldest packets make way for new ones.\n"
	"\n" VOLUME_HELP "  --size SIZE      create each file with this size\n"
	"  --block-size S   the unit of writing, a power of two from 16K to 8M (default 1M)\n"
	"  --force          overwrite a device that is not blank\n"
	"\n"
	"Examples:\n"
	"  hyperion format --volume packets.vol --size 100G\n"
	"  hyperion format --volume /dev/sdb --volume /dev/sdc\n";

enum {
	OPTION_SIZE = FIRST_OWN_OPTION,
	OPTION_BLOCK_SIZE,
	OPTION_FORCE
};

static const struct option options[] = {
	VOLUME_OPTIONS,
	{ "size", required_argument, NULL, OPTION_SIZE },
	{ "block-size", required_argument, NULL, OPTION_BLOCK_SIZE },
	{ "force", no_argument, NULL, OPTION_FORCE },
	{ 0 },
};

static uint32_t block_size_option(void)
{
	uint64_t size = cli_size("--block-size", optarg);

	if (size < STREAMFS_MIN_BLOCK_SIZE || size > STREAMFS_MAX_BLOCK_SIZE || (size & (size - 1)))
		cli_misuse("--block-size takes a power of two from 16K to 8M, not '%s'", optarg);
	return size;
}

int format_main(int argc, char **argv)
{
	struct streamfs_format_options settings = { 0 };
	struct archive_source source = { 0 };
	struct error error;
	json_t *status;
	int option;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1) {
		if (option == OPTION_SIZE && !(settings.size = cli_size("--size", optarg)))
			cli_misuse("--size cannot be 0");
		if (option == OPTION_BLOCK_SIZE)
			settings.block_size = block_size_option();
		settings.force |= option == OPTION_FORCE;
		source_option(&source, option);
	}
	cli_expect_operands(argc, argv, 0, 0, "");
	source_require_volume(&source);
	if (streamfs_format(&source.location, &settings, &error))
		return cli_fail("%s", error.message);
	if (source_ask(&source, &(struct archive_question){ .kind = ASK_STATUS }, &status))
		return CLI_FAILED;

	const json_t *volume = json_object_get(status, "volume");

	if (source.json)
		print_json(volume);
	else
		printf("Formatted volume %s: %s in blocks of %s\n", text_in(volume, "uuid"),
		       units_size(number_in(volume, "size")).text,
		       units_size(number_in(volume, "block_size")).text);
	json_decref(status);
	return CLI_OK;
}
