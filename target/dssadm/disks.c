/* The commands that act on a cache's disks: flush, detach and attach. */
#include <errno.h>

#include "backing/cache.h"
#include "backing/identity/host.h"
#include "common/cli.h"
#include "target/admin/socket.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

#define JSON_HELP "  --json     print the outcome as 'dssadm stats --json' does\n\n"

struct disk_command {
	const char *help;
	const char *flag, *flag_field; /* its one option, and that option's name in the request */
	bool disk_optional, takes_from;
	bool outlives_cache; /* with its option, it works when the cache is gone */
	const char *activity;
	const char *outcome; /* follows the disk's name */
};

bool cache_is_lost(const char *path)
{
	struct cache *cache;

	if (control_is_served(path))
		return false;

	int result =
		cache_open(path, &(struct cache_open_options){ .read_only = true }, &cache, NULL);

	if (!result)
		cache_close(cache);
	return result == -ENOENT || result == -ENXIO || result == -ENODEV || result == -ENOMEDIUM ||
	       result == -EIO || result == -EMEDIUMTYPE || result == -EEXIST ||
	       result == -EBADMSG || result == -EUCLEAN || result == -ERANGE;
}

/* With the cache gone, only the host's record still ties the disk to it. */
static int free_disk(const char *cache, const char *disk, bool json)
{
	struct error error;
	int changed = host_discard(disk, cache, &error);

	if (changed < 0)
		cli_warn("%s", error.message);
	if (!changed)
		cli_warn("cannot open %s, and this host knows of no dirty data in it for %s", cache,
			 disk);
	if (changed <= 0)
		return CLI_FAILED;
	if (json)
		puts("{\"luns\": []}");
	else
		printf("%s is detached; what was dirty in %s is given up, so check what is on the disk\n",
		       disk, cache);
	return CLI_OK;
}

static int run(const struct disk_command *command, int argc, char **argv)
{
	const struct option flags[] = {
		{ "json", no_argument, NULL, 'j' },
		{ command->flag, no_argument, NULL, 'f' },
		{ command->takes_from ? "from" : NULL, required_argument, NULL, 'o' },
		{ 0 },
	};
	const char *from = NULL;
	bool json = false;
	bool flagged = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, command->help)) != -1) {
		json |= option == 'j';
		flagged |= option == 'f';
		if (option == 'o')
			from = optarg;
	}
	cli_expect_operands(argc, argv, command->disk_optional ? 1 : 2, 2,
			    command->disk_optional ? "SSD" : "SSD and HDD");

	const char *disk = optind + 1 < argc ? argv[optind + 1] : NULL;

	if (from && !flagged)
		cli_misuse("--from goes with --adopt");
	if (flagged && command->outlives_cache && cache_is_lost(argv[optind]))
		return free_disk(argv[optind], disk, json);

	json_t *request = request_new(argv[0], disk);

	if (from)
		request_add_path(request, "from", from);
	if (flagged)
		json_object_set_new(request, command->flag_field, json_true());

	json_t *stats = client_call(argv[optind], request, command->activity);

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
		.outlives_cache = true,
		.activity = "Flushing",
		.outcome = "is detached",
	};

	return run(&command, argc, argv);
}

int attach_main(int argc, char **argv)
{
	static const struct disk_command command = {
		.help = "usage: dssadm attach SSD HDD [--adopt [--from OLD_HDD]] [--json]\n"
			"Caches a detached LUN again, or makes a disk known before it is first served.\n\n"
			"  --adopt    vouch that HDD is an exact copy of a disk that the cache knows, or that\n"
			"             disk moved, so that the cached data, dirty data too, is now HDD's\n"
			"  --from     the path that 'dssadm stats' shows for that disk, if it is not plain\n" JSON_HELP
			"Examples:\n"
			"  dssadm attach /dev/nvme0n1 /dev/sdb\n",
		.flag = "adopt",
		.flag_field = "adopt",
		.takes_from = true,
		.activity = "Attaching",
		.outcome = "is attached",
	};

	return run(&command, argc, argv);
}
