#include "initiator-tools/hint/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "classifier/vendor.h"
#include "common/units.h"

#define SYSFS_SECTOR 512 /* whatever the disk's own sector size */
#define NAME_ROOM (PATH_MAX + 2 * NAME_MAX)

static ssize_t read_file(const char *folder, const char *name, void *bytes, size_t size)
{
	char path[NAME_ROOM];

	snprintf(path, sizeof(path), "%s/%s", folder, name);

	int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return -errno;

	ssize_t length = read(fd, bytes, size);

	if (length < 0)
		length = -errno;
	close(fd);
	return length;
}

static void read_text(const char *folder, const char *name, char *text, size_t size)
{
	ssize_t length = read_file(folder, name, text, size - 1);

	text[length > 0 ? length : 0] = '\0';
	text[strcspn(text, "\n")] = '\0';
}

ssize_t disk_read(const struct disk *disk, const char *attribute, void *bytes, size_t size)
{
	return read_file(disk->folder, attribute, bytes, size);
}

void disk_read_text(const struct disk *disk, const char *attribute, char *text, size_t size)
{
	read_text(disk->folder, attribute, text, size);
}

int64_t disk_read_number(const struct disk *disk, const char *attribute)
{
	char text[32];
	uint64_t number;

	disk_read_text(disk, attribute, text, sizeof(text));
	return units_parse_number(text, 0, INT64_MAX, &number, NULL) ? -1 : (int64_t)number;
}

static dev_t read_device_number(const struct disk *disk)
{
	char text[32], *colon;

	disk_read_text(disk, "dev", text, sizeof(text));

	unsigned long major_number = strtoul(text, &colon, 10);

	return *colon == ':' ? makedev(major_number, strtoul(colon + 1, NULL, 10)) : 0;
}

/* `folder` is a disk's or a partition's, or a link to one. */
static int disk_find_at(const char *folder, struct disk *disk)
{
	char mapped_name[128];

	memset(disk, 0, sizeof(*disk));
	if (!realpath(folder, disk->folder))
		return -errno;

	int64_t length = disk_read_number(disk, "size"), start = disk_read_number(disk, "start");

	disk->device = read_device_number(disk);
	if (start >= 0)
		*strrchr(disk->folder, '/') = '\0';
	disk->whole = read_device_number(disk);

	int64_t size = disk_read_number(disk, "size");

	if (length < 0 || size < 0)
		return -ENODEV;
	disk->start = start > 0 ? start * SYSFS_SECTOR : 0;
	disk->length = length * SYSFS_SECTOR;
	disk->size = size * SYSFS_SECTOR;
	snprintf(disk->node, sizeof(disk->node), "/dev%.59s", strrchr(disk->folder, '/'));
	disk_read_text(disk, "dm/name", mapped_name, sizeof(mapped_name));
	if (*mapped_name)
		snprintf(disk->name, sizeof(disk->name), "/dev/mapper/%s", mapped_name);
	else
		memcpy(disk->name, disk->node, sizeof(disk->node));
	return 0;
}

int disk_find(dev_t device, struct disk *disk)
{
	char link[64];

	snprintf(link, sizeof(link), "/sys/dev/block/%u:%u", major(device), minor(device));
	return disk_find_at(link, disk);
}

/* In the order of their names, so that two looks at the same devices agree. */
static size_t each_match(const char *pattern, disk_visitor *visit, void *context)
{
	glob_t found = { 0 };
	size_t count = 0;

	glob(pattern, 0, NULL, &found);
	for (size_t i = 0; i < found.gl_pathc; i++) {
		struct disk disk;

		if (disk_find_at(found.gl_pathv[i], &disk))
			continue;
		count++;
		if (visit)
			visit(context, &disk);
	}
	globfree(&found);
	return count;
}

size_t disk_each_lower(const struct disk *disk, disk_visitor *visit, void *context)
{
	char pattern[64];

	snprintf(pattern, sizeof(pattern), "/sys/dev/block/%u:%u/slaves/*", major(disk->whole),
		 minor(disk->whole));
	return each_match(pattern, visit, context);
}

void disk_each(const char *pattern, disk_visitor *visit, void *context)
{
	char path[64];

	snprintf(path, sizeof(path), "/sys/block/%s", pattern);
	each_match(path, visit, context);
}

bool disk_is_mapped(const struct disk *disk)
{
	return disk_read_number(disk, "dm/suspended") >= 0;
}

bool disk_is_up(const struct disk *disk)
{
	char state[24];

	disk_read_text(disk, "device/state", state, sizeof(state));
	return !*state || strcmp(state, "running") == 0;
}

bool disk_is_loop(const struct disk *disk)
{
	return disk_read_number(disk, "loop/offset") >= 0;
}

/* The folder is .../sessionN/targetH:C:T/H:C:T:LUN/block/sdX. */
bool disk_find_session(const struct disk *disk, struct disk_session *session)
{
	const char *name = strstr(disk->folder, "/session"), *lun = strrchr(disk->folder, ':');
	char folder[96], address[256], port[8];

	if (!name || !lun)
		return false;

	unsigned long number = strtoul(name + strlen("/session"), NULL, 10);

	snprintf(folder, sizeof(folder), "/sys/class/iscsi_session/session%lu", number);
	read_text(folder, "targetname", session->target, sizeof(session->target));
	read_text(folder, "initiatorname", session->initiator, sizeof(session->initiator));
	if (strcmp(session->initiator, "(null)") == 0)
		*session->initiator = '\0';
	snprintf(folder, sizeof(folder), "/sys/class/iscsi_connection/connection%lu:0", number);
	read_text(folder, "persistent_address", address, sizeof(address));
	read_text(folder, "persistent_port", port, sizeof(port));

	bool ipv6 = strchr(address, ':');

	snprintf(session->url, sizeof(session->url), "iscsi://%s%s%s:%s/%s/%lu", ipv6 ? "[" : "",
		 address, ipv6 ? "]" : "", port, session->target, strtoul(lun + 1, NULL, 10));
	return *session->target;
}

bool disk_seems_ours(const struct disk *disk)
{
	struct disk_session session;
	uint8_t pages[260];
	ssize_t length = disk_read(disk, "device/vpd_pg0", pages, sizeof(pages));

	return length > 4 && memchr(pages + 4, VENDOR_PAGE_CODE, length - 4) &&
	       disk_find_session(disk, &session);
}

void disk_check_request_route(const struct disk *disk, const struct disk *volume,
			      struct hint_route *route)
{
	int64_t supported = disk_read_number(disk, "device/cdl_supported");
	const char *node = disk->node;
	struct error *why = &route->why;

	route->works = route->partly = false;
	if (disk_is_loop(disk)) {
		error_set(why, 0, "%s is a loop device, which drops hints", node);
	} else if (!disk_seems_ours(disk)) {
		error_set(why, 0, "%s is not an iSCSI disk from tgt-dss", node);
	} else if (supported < 0) {
		error_set(why, 0, "this kernel has no I/O hints; they need Linux 6.5 or later");
	} else if (!supported) {
		error_set(
			why, 0,
			"%s does not offer duration limits; remove duration_limits=off from the LUN's options and log in again",
			node);
	} else if (disk_read_number(disk, "device/cdl_enable") != 1) {
		error_set(why, 0, "hints are not switched on; as root, run: dss-hint setup %s",
			  volume->name);
	} else {
		route->works = true;
		error_set(why, 0, "as the duration-limit index, for classes 1 to 7");
	}
}
