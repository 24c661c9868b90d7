/* dss-hint setup: the kernel's switch for one disk, and a udev rule that sets it at each login. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/cli.h"
#include "initiator-tools/cli/arguments.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/channel.h"
#include "initiator-tools/hint/disk.h"

static const char help[] =
	"usage: dss-hint setup [OPTION]... DEVICE\n"
	"Switches on per-request hints for a LUN, and writes a udev rule so that they stay on.\n"
	"DEVICE is a disk, a partition, a volume built on disks, or any path on them.\n"
	"\n"
	"  --undo         switch hints off and remove the rule\n"
	"  --rules DIR    where the rule goes (default /etc/udev/rules.d)\n"
	"  --json         report as JSON\n"
	"\n"
	"Example:\n"
	"  dss-hint setup /dev/sdb\n";

struct setup {
	const char *rules;
	bool undo;
	json_t *report; /* or NULL */
	int status;
};

static int write_text(const char *path, const char *text, struct error *error)
{
	FILE *file = fopen(path, "we");
	bool written = file && fputs(text, file) >= 0;

	if (file && fclose(file))
		written = false;
	if (written)
		return 0;
	return error_set(error, -EIO, "cannot write %s: %s%s", path, strerror(errno),
			 geteuid() ? "; run this as root" : "");
}

/* Replaces what would have a meaning in a udev pattern or a file name. */
static void sanitize(char *text, char replacement)
{
	for (; *text; text++)
		if (!isalnum((unsigned char)*text) && *text != '.')
			*text = replacement;
}

/* The rule knows the disk by its identity, as its /dev name may change. */
static int update_rule(const struct setup *setup, const struct disk *disk, char path[PATH_MAX],
		       struct error *error)
{
	char identity[200], rule[600];

	disk_read_text(disk, "device/wwid", identity, sizeof(identity));
	if (!*identity)
		return error_set(error, -ENODATA, "%s has no identity for a udev rule to match",
				 disk->node);
	sanitize(identity, '?');
	snprintf(
		rule, sizeof(rule),
		"# Written by dss-hint setup: I/O priority hints reach this tgt-dss LUN as classes.\n"
		"ACTION!=\"remove\", SUBSYSTEM==\"block\", ENV{DEVTYPE}==\"disk\", \\\n"
		"  ATTR{device/wwid}==\"%s\", \\\n"
		"  ATTR{device/cdl_supported}==\"1\", ATTR{device/cdl_enable}=\"1\"\n",
		identity);
	sanitize(identity, '_');
	snprintf(path, PATH_MAX, "%s/70-dss-hint-%s.rules", setup->rules, identity);
	if (!setup->undo) {
		mkdir(setup->rules, 0755);
		return write_text(path, rule, error);
	}
	if (unlink(path) && errno != ENOENT)
		return error_set(error, -EIO, "cannot remove %s: %s", path, strerror(errno));
	return 0;
}

/* On a real drive the same switch makes requests time out, so be sure whose disk it is. */
static int check_ours(const struct disk *disk, struct error *error)
{
	struct hint_channel channel;
	struct vendor_page page;
	int result = channel_open_disk(&channel, disk->node, error);

	if (result == -EACCES)
		return error_set(error, result, "%s: permission denied; run this as root",
				 disk->node);
	if (!result)
		result = channel_read_page(&channel, &page, error);
	channel_close(&channel);
	return result;
}

/* Returns 1 where the route does not exist. */
static int switch_hints(const struct setup *setup, const struct disk *disk, char rule[PATH_MAX],
			struct error *error)
{
	char attribute[PATH_MAX + 32];
	struct hint_route route;

	disk_check_request_route(disk, &route);
	*error = route.why;
	if (!disk_seems_ours(disk) || disk_read_number(disk, "device/cdl_supported") != 1)
		return 1;
	snprintf(attribute, sizeof(attribute), "%s/device/cdl_enable", disk->folder);

	int result = check_ours(disk, error);

	if (!result)
		result = write_text(attribute, setup->undo ? "0" : "1", error);
	return result ? result : update_rule(setup, disk, rule, error);
}

static void set_up_disk(void *context, const struct disk *disk)
{
	struct setup *setup = context;
	char rule[PATH_MAX];
	struct error error;
	int result = switch_hints(setup, disk, rule, &error);

	if (result < 0)
		setup->status = cli_fail("%s", error.message);
	else if (result)
		cli_warn("per-request hints skipped: %s%s", error.message,
			 disk_seems_ours(disk) ? ". Range classes work without any set-up" : "");
	if (setup->report)
		json_array_append_new(setup->report,
				      json_pack("{s:s, s:b, s:s?}", "disk", disk->node,
						"per_request", !result && !setup->undo, "rule",
						result ? NULL : rule));
	else if (!result)
		printf("%s: per-request hints are %s %s\n", disk->node,
		       setup->undo ? "off; removed" : "on, and kept on by", rule);
}

int command_setup(int argc, char **argv)
{
	static const struct option options[] = {
		{ "undo", no_argument, NULL, 'u' },
		{ "rules", required_argument, NULL, 'r' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct setup setup = { .rules = "/etc/udev/rules.d" };
	bool json = false;
	struct stat status;
	struct disk disk;

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		setup.undo |= option == 'u';
		json |= option == 'j';
		if (option == 'r')
			setup.rules = optarg;
	}
	arguments_expect_paths(argc, argv, 1, "DEVICE");
	if (stat(argv[optind], &status))
		return cli_fail("%s: %s", argv[optind], strerror(errno));
	if (disk_find(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev, &disk))
		return cli_fail("%s is not on one block device; name the disk, such as /dev/sdb",
				argv[optind]);
	setup.report = json ? json_array() : NULL;
	disk_each_member(&disk, set_up_disk, &setup);
	if (json)
		arguments_print_json(json_pack("{s:o}", "disks", setup.report));
	return setup.status;
}
