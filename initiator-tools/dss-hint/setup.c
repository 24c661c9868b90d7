/* dss-hint setup: the kernel's switch on each path to a LUN, and a udev rule that keeps it set. */
#include <ctype.h>
#include <errno.h>
#include <glob.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/cli.h"
#include "initiator-tools/cli/arguments.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/channel.h"
#include "initiator-tools/hint/stack.h"
#include "initiator-tools/hint/table.h"

#define IDENTITY_SIZE 200
#define RULE_PREFIX "70-dss-hint-"

static const char help[] =
	"usage: dss-hint setup [OPTION]... DEVICE\n"
	"Switches on per-request hints on every path to a LUN, and lets all users see where\n"
	"LVM and encrypted volumes lie. A udev rule keeps both so.\n"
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
	bool undo, changed_rules;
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

/* udev would read other characters in a program's name as quotes, separators or substitutions. */
static int find_program(char path[PATH_MAX], struct error *error)
{
	if (!realpath("/proc/self/exe", path))
		return error_set(error, -ENOENT, "cannot find this program: %s", strerror(errno));
	if (strpbrk(path, "\"'\\$%\n"))
		return error_set(error, -EINVAL, "udev cannot run %s; install it elsewhere", path);
	return 0;
}

/* The rule knows the LUN by its identity, which all its paths share, whatever their names. */
static int update_rule(const struct setup *setup, const struct disk *disk, char path[PATH_MAX],
		       struct error *error)
{
	char identity[IDENTITY_SIZE], program[PATH_MAX], rule[PATH_MAX + 1000];
	int result = find_program(program, error);

	if (result)
		return result;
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
		"  ATTR{device/cdl_supported}==\"1\", ATTR{device/cdl_enable}=\"1\"\n"
		"# Users other than root learn where volumes lie, for range classes.\n"
		"ACTION!=\"remove\", SUBSYSTEM==\"block\", KERNEL==\"dm-*\", ENV{.DSS_HINT}!=\"1\", \\\n"
		"  ENV{.DSS_HINT}=\"1\", RUN+=\"'%s' publish $devnode\"\n",
		identity, program);
	sanitize(identity, '_');
	snprintf(path, PATH_MAX, "%s/" RULE_PREFIX "%s.rules", setup->rules, identity);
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

/* One LUN, while its paths are being set up. */
struct lun_setup {
	struct setup *setup;
	const struct disk *proven; /* the path that it answered on */
	char rule[PATH_MAX];
};

static void report_disk(struct setup *setup, const struct disk *disk, bool on, const char *rule)
{
	if (setup->report)
		json_array_append_new(setup->report,
				      json_pack("{s:s, s:b, s:s?}", "disk", disk->node,
						"per_request", on, "rule", rule));
}

static void skip_disk(struct setup *setup, const struct disk *disk, const char *rule)
{
	struct hint_route route;

	disk_check_request_route(disk, disk, &route);
	cli_warn("per-request hints skipped: %s%s", route.why.message,
		 disk_seems_ours(disk) ? ". Range classes work all the same" : "");
	report_disk(setup, disk, false, rule);
}

/* What the rule matches. That takes in paths that are down, or that multipath has not claimed. */
static bool is_same_lun(const struct disk *a, const struct disk *b)
{
	char one[IDENTITY_SIZE], other[IDENTITY_SIZE];

	disk_read_text(a, "device/wwid", one, sizeof(one));
	disk_read_text(b, "device/wwid", other, sizeof(other));
	return strcmp(one, other) == 0 && disk_seems_ours(b);
}

static void set_up_path(void *context, const struct disk *disk)
{
	struct lun_setup *lun = context;
	struct setup *setup = lun->setup;
	char attribute[PATH_MAX + 32];
	struct error error;

	if (!is_same_lun(lun->proven, disk))
		return;
	if (disk_read_number(disk, "device/cdl_supported") != 1) {
		skip_disk(setup, disk, lun->rule);
		return;
	}
	snprintf(attribute, sizeof(attribute), "%s/device/cdl_enable", disk->folder);

	int result = write_text(attribute, setup->undo ? "0" : "1", &error);

	report_disk(setup, disk, !result && !setup->undo, lun->rule);
	if (result)
		setup->status = cli_fail("%s", error.message);
	else if (!setup->report)
		printf("%s: per-request hints are %s %s\n", disk->node,
		       setup->undo ? "off; removed" : "on, and kept on by", lun->rule);
}

static void set_up_member(struct setup *setup, const struct stack_member *member)
{
	struct lun_setup lun = { .setup = setup, .proven = member->paths };
	struct error error;

	for (size_t i = 1; i < member->path_count && !disk_is_up(lun.proven); i++)
		lun.proven = &member->paths[i];
	if (!disk_seems_ours(lun.proven)) {
		skip_disk(setup, lun.proven, NULL);
	} else if (check_ours(lun.proven, &error) ||
		   update_rule(setup, lun.proven, lun.rule, &error)) {
		setup->status = cli_fail("%s", error.message);
		report_disk(setup, lun.proven, false, NULL);
	} else {
		setup->changed_rules = true;
		disk_each("sd*", set_up_path, &lun);
	}
}

/* udev looks for new rules only every few seconds, and would miss a volume made meanwhile. */
static void reload_udev(void)
{
	char program[] = "udevadm", command[] = "control", option[] = "--reload";
	pid_t child;

	if (!access("/run/udev/control", F_OK) &&
	    !posix_spawnp(&child, program, NULL, NULL, (char *[]){ program, command, option, NULL },
			  environ))
		waitpid(child, NULL, 0);
}

/* Published tables would go stale with no rule left to renew them. */
static void update_tables(struct setup *setup)
{
	char pattern[PATH_MAX];
	glob_t rules = { 0 };

	snprintf(pattern, sizeof(pattern), "%s/" RULE_PREFIX "*.rules", setup->rules);
	if (glob(pattern, 0, NULL, &rules) == GLOB_NOMATCH)
		table_withdraw_all();
	else if (publish_all())
		setup->status = CLI_FAILED;
	globfree(&rules);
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
	struct stack stack;

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		setup.undo |= option == 'u';
		json |= option == 'j';
		if (option == 'r')
			setup.rules = optarg;
	}
	arguments_expect_paths(argc, argv, 1, "DEVICE");
	if (stat(argv[optind], &status))
		return cli_fail("%s: %s", argv[optind], strerror(errno));
	if (stack_find(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev, &stack)) {
		stack_free(&stack);
		return cli_fail("%s is not on one block device; name the disk, such as /dev/sdb",
				argv[optind]);
	}
	setup.report = json ? json_array() : NULL;
	for (size_t i = 0; i < stack.member_count; i++)
		set_up_member(&setup, &stack.members[i]);
	stack_free(&stack);
	if (setup.changed_rules) {
		reload_udev();
		update_tables(&setup);
	}
	if (json)
		arguments_print_json(json_pack("{s:o}", "disks", setup.report));
	return setup.status;
}
