/* dss-hint publish: copies of device-mapper tables, for users whom the kernel does not show them.
 */
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#include "common/cli.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/table.h"

static const char help[] =
	"usage: dss-hint publish [VOLUME]...\n"
	"Writes where device-mapper volumes lie to /run/dss-hint, without any keys, so that users\n"
	"other than root can send ranges. With no VOLUME it takes all. The rule that\n"
	"'dss-hint setup' writes runs this after each change, so only a host without udev needs it.\n"
	"\n"
	"Example:\n"
	"  dss-hint publish /dev/mapper/data\n";

static void publish(void *context, const struct disk *disk)
{
	int *status = context;
	struct error error;
	int result = table_publish(disk, &error);

	/* LVM's passing volumes may be gone before udev gets to them. */
	if (result && result != -ENXIO)
		*status = cli_fail("%s", error.message);
}

int publish_all(void)
{
	int status = CLI_OK;

	disk_each("dm-*", publish, &status);
	return status;
}

int command_publish(int argc, char **argv)
{
	static const struct option options[] = { { 0 } };
	int status = CLI_OK;

	while (cli_next_option(argc, argv, "", options, help) != -1)
		continue;
	if (optind == argc)
		return publish_all();
	for (int i = optind; i < argc; i++) {
		struct stat node;
		struct disk disk;

		if (stat(argv[i], &node))
			status = cli_fail("%s: %s", argv[i], strerror(errno));
		else if (!S_ISBLK(node.st_mode) || disk_find(node.st_rdev, &disk) ||
			 !disk_is_mapped(&disk))
			status = cli_fail("%s is not a device-mapper volume", argv[i]);
		else
			publish(&status, &disk);
	}
	return status;
}
