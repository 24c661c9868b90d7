/* dss-hint run: an I/O priority hint, which the command and its children inherit. */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "classifier/class.h"
#include "common/cli.h"
#include "initiator-tools/cli/arguments.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/disk.h"

/* As env(1) and the shell. */
#define CANNOT_RUN 126
#define NOT_FOUND 127

static const char help[] =
	"usage: dss-hint run --class NAME [--] COMMAND [ARGUMENT]...\n"
	"Runs a command whose reads, direct writes and synced writes carry a class.\n"
	"Where hints cannot travel it says so once, and runs the command without them.\n"
	"\n"
	"  --class NAME   temp, random1 to random5, sequential or none\n"
	"\n"
	"Example:\n"
	"  dss-hint run --class sequential -- tar -cf /backup/srv.tar /srv\n";

static void find_route(void *context, const struct disk *disk)
{
	struct hint_route *route = context;

	if (!route->works && disk_seems_ours(disk))
		disk_check_request_route(disk, disk, route);
}

static void find_objection(void *context, const struct disk *disk)
{
	struct hint_route *route = context;

	if (disk_seems_ours(disk) || disk_read_number(disk, "device/cdl_enable") != 1)
		return;
	route->works = false;
	error_set(&route->why, 0, "%s would take the hint for a time limit", disk->node);
}

/* The hint goes to every disk that the command touches, so all of them have a say. */
static void scan_disks(struct hint_route *route)
{
	route->works = false;
	error_set(&route->why, 0, "this host has no iSCSI disk from tgt-dss");
	disk_each("sd*", find_route, route);
	disk_each("sd*", find_objection, route);
}

static void take_class(unsigned int class)
{
	struct hint_route route = { .works = true };

	if (class != CLASS_NONE)
		scan_disks(&route);
	if (!route.works) {
		cli_warn("running without hints: %s", route.why.message);
		return;
	}

	int result = hint_set_thread_class(hint_base_priority(), class);

	if (result)
		cli_warn("running without hints: cannot set the I/O priority: %s",
			 strerror(-result));
}

int command_run(int argc, char **argv)
{
	static const struct option options[] = { { "class", required_argument, NULL, 'c' }, { 0 } };
	unsigned int class = CLASS_COUNT;

	while (cli_next_option(argc, argv, "+", options, help) != -1)
		class = arguments_class("--class", optarg);
	cli_expect_operands(argc, argv, 1, -1, "COMMAND");
	if (class == CLASS_COUNT)
		cli_misuse("give the class with --class NAME");
	if (class > HINT_LAST_REQUEST_CLASS)
		cli_misuse("class %s does not fit in a per-request hint; use 'dss-hint file'",
			   class_name(class));
	take_class(class);
	execvp(argv[optind], argv + optind);

	int code = errno;

	cli_warn("%s: %s", argv[optind], strerror(code));
	return code == ENOENT ? NOT_FOUND : CANNOT_RUN;
}
