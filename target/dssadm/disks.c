/* The commands that act on a cache's disks: flush, detach, attach and grow. */
#include "common/cli.h"
#include "target/dssadm/ask.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

#define JSON_HELP "  --json     print the outcome as 'dssadm stats --json' does\n\n"

struct disk_command {
	const char *help;
	const char *flag, *flag_field; /* its one option, and that option's name in the request */
	bool disk_optional;
	const char *activity;
	const char *outcome; /* follows the disk's name */
};

static int run(const struct disk_command *command, int argc, char **argv)
{
	const struct option flags[] = {
		{ "json", no_argument, NULL, 'j' },
		{ command->flag, no_argument, NULL, 'f' },
		{ 0 },
	};
	bool json = false;
	bool flagged = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, command->help)) != -1) {
		json |= option == 'j';
		flagged |= option == 'f';
	}
	cli_expect_operands(argc, argv, command->disk_optional ? 1 : 2, 2,
			    command->disk_optional ? "SSD" : "SSD and HDD");

	const char *disk = optind + 1 < argc ? argv[optind + 1] : NULL;
	json_t *request = request_new(argv[0], disk);

	if (flagged)
		json_object_set_new(request, command->flag_field, json_true());

	json_t *stats = ask(argv[optind], request, command->activity);

	if (!stats)
		return CLI_FAILED;
	if (json)
		print_json(stats);
	else
		printf("%s %s\n", disk ? disk : "Every disk", command->outcome);
	json_decref(stats);
	return CLI_OK;
}

int flush_main(int argc, char **argv)
{
	static const struct disk_command command = {
		.help = "usage: dssadm flush SSD [HDD] [--json]\n"
			"Writes the dirty data of every disk, or of one, back to it. The data stays cached.\n"
			"New writes go through to the disk meanwhile, so it ends under any load.\n\n" JSON_HELP
			"Examples:\n"
			"  dssadm flush /dev/nvme0n1\n"
			"  dssadm flush /dev/nvme0n1 /dev/sdb\n",
		.disk_optional = true,
		.activity = "Flushing",
		.outcome = "is flushed",
	};

	return run(&command, argc, argv);
}

int detach_main(int argc, char **argv)
{
	static const struct disk_command command = {
		.help = "usage: dssadm detach SSD HDD [--discard] [--json]\n"
			"Flushes a disk and has the cache forget it. If it is being served, it goes on from\n"
			"the disk alone until 'dssadm attach', or until its LUN is created again.\n\n"
			"  --discard  give up its dirty data, when the disk or the SSD is gone for good.\n"
			"             The disk is then out of date: check or restore what is on it\n" JSON_HELP
			"Examples:\n"
			"  dssadm detach /dev/nvme0n1 /dev/sdb\n",
		.flag = "discard",
		.flag_field = "discard",
		.activity = "Flushing",
		.outcome = "is detached",
	};

	return run(&command, argc, argv);
}

int attach_main(int argc, char **argv)
{
	static const struct disk_command command = {
		.help = "usage: dssadm attach SSD HDD [--adopt] [--json]\n"
			"Caches a detached LUN again, or makes a disk known before it is first served.\n\n"
			"  --adopt    vouch that HDD is an exact copy of the disk that the cache knows at\n"
			"             this path, so that the cached data, dirty data too, is now HDD's\n" JSON_HELP
			"Examples:\n"
			"  dssadm attach /dev/nvme0n1 /dev/sdb\n",
		.flag = "adopt",
		.flag_field = "adopt",
		.activity = "Attaching",
		.outcome = "is attached",
	};

	return run(&command, argc, argv);
}

int grow_main(int argc, char **argv)
{
	static const struct disk_command command = {
		.help = "usage: dssadm grow SSD HDD [--json]\n"
			"Takes up the size of a disk that you have enlarged, and tells its initiators.\n\n" JSON_HELP
			"Examples:\n"
			"  lvextend -L +1T vg/data && dssadm grow /dev/nvme0n1 /dev/vg/data\n",
		.activity = "Growing",
		.outcome = "is in use at its full size",
	};

	return run(&command, argc, argv);
}
