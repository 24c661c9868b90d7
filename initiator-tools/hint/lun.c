/* From a path to its LUN, and which routes lead there. */
#include "initiator-tools/hint/lun.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/units.h"
#include "initiator-tools/libdss/dss.h"

#define DEFAULT_LEASE_MS 60000
#define IDENTIFICATION_PAGE 0x83

static void check_member(void *context, const struct disk *disk)
{
	struct hint_routes *routes = context;

	if (routes->per_request.works)
		disk_check_request_route(disk, &routes->per_request);
	if (disk_seems_ours(disk) || disk_is_loop(disk))
		routes->foreign = false;
}

/* Asks for our page, then for a change that changes nothing, to learn whether it is allowed. */
static int try_channel(struct hint_lun *lun, struct error *error)
{
	struct range_command nothing = { RANGE_REPLACE, lun->owner, lun->lease_ms, 0, NULL };
	struct vendor_page page;
	int result = channel_read_page(&lun->channel, &page, error);

	if (result == -EOPNOTSUPP)
		lun->routes.foreign = true;
	return result ? result : channel_send_ranges(&lun->channel, &nothing, error);
}

/* A URL that names another LUN would put classes on somebody else's data. */
static int check_same_lun(struct hint_lun *lun, const struct disk *disk, struct error *error)
{
	uint64_t size = dss_get(lun->channel.dss, DSS_PROPERTY_SIZE);
	uint64_t end = lun->start - disk->start + disk->size;
	uint8_t ours[VENDOR_PAGE_MAX_LENGTH], theirs[VENDOR_PAGE_MAX_LENGTH];
	struct disk_session session;

	if (!disk_find_session(disk, &session)) {
		/* All that can be checked of a disk that something else maps to the LUN. */
		if (end == size || (end < size && disk_read_number(disk, "loop/sizelimit") > 0))
			return 0;
		return error_set(error, -EXDEV, "%s has %s but %s has %s; give the URL of its LUN",
				 disk->node, units_size(end).text, lun->channel.name,
				 units_size(size).text);
	}

	ssize_t length = disk_read(disk, "device/vpd_pg83", ours, sizeof(ours));
	int result = channel_inquire(&lun->channel, IDENTIFICATION_PAGE, theirs, error);
	char target[sizeof(session.target) + 2];

	if (result)
		return result;
	snprintf(target, sizeof(target), "/%s/", session.target);
	if (length <= 0 || memcmp(ours, theirs, length) != 0 || size < end ||
	    !strcasestr(lun->channel.name, target))
		return error_set(error, -EXDEV, "%s is not the LUN behind %s, which is %s",
				 lun->channel.name, disk->node, session.url);
	return 0;
}

static int open_session(struct hint_lun *lun, const struct disk *disk, const char *url,
			struct error *why)
{
	struct disk_session session = { 0 };

	disk_find_session(disk, &session);

	int result =
		channel_open_url(&lun->channel, url ? url : session.url, session.initiator, why);

	if (result == -EACCES && !url)
		return error_set(
			why, result,
			"SG_IO needs CAP_SYS_RAWIO, and a second session needs CHAP; give a URL with an account: %s",
			session.url);
	if (!result)
		result = check_same_lun(lun, disk, why);
	if (!result)
		result = try_channel(lun, why);
	return result ? result : error_set(why, 0, "in a session to %s", lun->channel.name);
}

static int open_channel(struct hint_lun *lun, const struct disk *disk, const char *url,
			struct error *why)
{
	if (disk_is_stacked(disk))
		return error_set(
			why, -EOPNOTSUPP,
			"%s is built from other disks (LVM, RAID, multipath or encryption), so a file's place on the LUN cannot be known",
			disk->node);
	if (url) {
		lun->routes.foreign = false;
		return open_session(lun, disk, url, why);
	}
	if (disk_is_loop(disk))
		return error_set(
			why, -EOPNOTSUPP,
			"%s is a loop device; if its file is a whole LUN, give that LUN's URL",
			disk->node);
	if (!disk_seems_ours(disk))
		return error_set(why, -EOPNOTSUPP, "%s is not an iSCSI disk from tgt-dss",
				 disk->node);

	int result = channel_open_disk(&lun->channel, disk->node, why);

	if (!result)
		result = try_channel(lun, why);
	if (!result)
		return error_set(why, 0, "by SG_IO on %s", disk->node);
	channel_close(&lun->channel);
	if (result == -EPERM || result == -EACCES || result == -ENOENT)
		return open_session(lun, disk, NULL, why);
	return result;
}

static void find_routes(struct hint_lun *lun, const char *path, bool is_device, const char *url)
{
	struct hint_routes *routes = &lun->routes;
	struct statfs file_system;
	struct disk disk;

	if (disk_find(lun->device, &disk)) {
		error_set(&routes->ranges.why, 0,
			  "%s is not on one block device, so its place cannot be known", path);
		routes->per_request = routes->ranges;
		return;
	}
	lun->start =
		disk.start + (disk_is_loop(&disk) ? disk_read_number(&disk, "loop/offset") : 0);
	lun->length = disk.length;
	if (!disk_is_stacked(&disk))
		memcpy(routes->disk, disk.node, sizeof(routes->disk));
	routes->foreign = routes->per_request.works = true;
	disk_each_member(&disk, check_member, routes);

	routes->ranges.works = !open_channel(lun, &disk, url, &routes->ranges.why);
	if (routes->ranges.works && !is_device && !statfs(path, &file_system))
		routes->ranges.works =
			!hint_check_file_system(file_system.f_type, &routes->ranges.why);
	if (!routes->ranges.works)
		channel_close(&lun->channel);
	if (routes->foreign && routes->per_request.works)
		routes->per_request = routes->ranges;
}

int hint_open(const char *path, const char *url, struct hint_lun **opened, struct error *error)
{
	struct stat status;

	if (stat(path, &status)) {
		int code = errno;

		return error_set(error, -code, "%s: %s", path, strerror(code));
	}

	struct hint_lun *lun = calloc(1, sizeof(*lun));

	if (!lun)
		return error_set(error, -ENOMEM, "out of memory");
	lun->channel.fd = -1;
	lun->device = S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev;
	lun->lease_ms = DEFAULT_LEASE_MS;
	if (getrandom(&lun->owner, sizeof(lun->owner), GRND_NONBLOCK) < 0)
		lun->owner = clock_realtime_ns() ^ (uint64_t)getpid() << 40;
	lun->owner |= 1;
	find_routes(lun, path, S_ISBLK(status.st_mode), url && *url ? url : NULL);
	*opened = lun;
	return 0;
}

void hint_close(struct hint_lun *lun)
{
	if (lun)
		channel_close(&lun->channel);
	free(lun);
}

const struct hint_routes *hint_routes(const struct hint_lun *lun)
{
	return &lun->routes;
}

int hint_require_ranges(const struct hint_lun *lun, struct error *error)
{
	if (lun->routes.ranges.works)
		return 0;
	return error_set(error, -EOPNOTSUPP, "%s", lun->routes.ranges.why.message);
}

int hint_read_page(struct hint_lun *lun, struct vendor_page *page, struct error *error)
{
	int result = hint_require_ranges(lun, error);

	return result ? result : channel_read_page(&lun->channel, page, error);
}
