#include "initiator-tools/hint/member.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"
#include "initiator-tools/libdss/dss.h"
#include "initiator-tools/libdss/url.h"

#define IDENTIFICATION_PAGE 0x83
#define TRIAL_OWNER 2 /* never has ranges */
#define TRIAL_LEASE_MS 1000

uint64_t member_start(const struct member *member)
{
	const struct disk *disk = &member->disks->disk;

	return disk_is_loop(disk) ? disk_read_number(disk, "loop/offset") : 0;
}

/* Asks for our page, then for a change that changes nothing, to learn whether it is allowed. */
static int try_channel(struct member *member, struct error *error)
{
	struct range_command nothing = { RANGE_SET, TRIAL_OWNER, TRIAL_LEASE_MS, 0, NULL };
	struct vendor_page page;
	int result = channel_read_page(&member->channel, &page, error);

	member->foreign = result == -EOPNOTSUPP;
	if (result)
		return result;
	member->takes_logs = page.takes_logs;
	return channel_send_ranges(&member->channel, &nothing, error);
}

/* A URL that names another LUN would put classes on somebody else's data. */
static int check_same_lun(struct member *member, const struct disk *disk, struct error *error)
{
	uint64_t size = dss_get(member->channel.dss, DSS_PROPERTY_SIZE);
	uint64_t end = member_start(member) + disk->size;
	uint8_t ours[VENDOR_PAGE_MAX_LENGTH], theirs[VENDOR_PAGE_MAX_LENGTH];
	struct disk_session session;

	if (!disk_find_session(disk, &session)) {
		/* All that can be checked of a disk that something else maps to the LUN. */
		if (end == size || (end < size && disk_read_number(disk, "loop/sizelimit") > 0))
			return 0;
		return error_set(error, -EXDEV, "%s has %s but %s has %s; give the URL of its LUN",
				 disk->node, units_size(end).text, member->channel.name,
				 units_size(size).text);
	}

	ssize_t length = disk_read(disk, "device/vpd_pg83", ours, sizeof(ours));
	int result = channel_inquire(&member->channel, IDENTIFICATION_PAGE, theirs, error);
	char target[sizeof(session.target) + 2];

	if (result)
		return result;
	snprintf(target, sizeof(target), "/%s/", session.target);
	if (length <= 0 || memcmp(ours, theirs, length) != 0 || size < end ||
	    !strcasestr(member->channel.name, target))
		return error_set(error, -EXDEV, "%s is not the LUN behind %s, which is %s",
				 member->channel.name, disk->node, session.url);
	return 0;
}

/* To `url`, or if that is NULL to the path's own portal. */
static int open_session(struct member *member, const struct disk *path, const char *url,
			struct error *why)
{
	struct disk_session session = { 0 };
	struct dss_url given = { 0 };

	disk_find_session(path, &session);

	int result = member->url ? dss_url_parse(member->url, &given, why) : 0;

	if (!result)
		result = channel_open_url(&member->channel, url ? url : session.url,
					  session.initiator, &given, why);
	explicit_bzero(&given, sizeof(given));
	if (result == -EACCES && !member->url)
		return error_set(
			why, result,
			"SG_IO needs CAP_SYS_RAWIO, and a second session needs CHAP; give a URL with an account: %s",
			session.url);
	if (!result)
		result = check_same_lun(member, path, why);
	if (!result)
		result = try_channel(member, why);
	return result ? result : error_set(why, 0, "in a session to %s", member->channel.name);
}

static int open_path(struct member *member, const struct disk *path, struct error *why)
{
	if (disk_is_loop(path))
		return error_set(
			why, -EOPNOTSUPP,
			"%s is a loop device; if its file is a whole LUN, give that LUN's URL",
			path->node);
	if (!disk_seems_ours(path))
		return error_set(why, -EOPNOTSUPP, "%s is not an iSCSI disk from tgt-dss",
				 path->node);
	/* SG_IO would wait for the path, and no signal ends that wait. */
	if (!disk_is_up(path))
		return open_session(member, path, NULL, why);

	int result = channel_open_disk(&member->channel, path->node, why);

	if (!result)
		result = try_channel(member, why);
	if (!result)
		return error_set(why, 0, "by SG_IO on %s", path->node);
	channel_close(&member->channel);
	if (result == -EPERM || result == -EACCES || result == -ENOENT)
		return open_session(member, path, NULL, why);
	return result;
}

void member_disconnect(struct member *member)
{
	channel_close(&member->channel);
	member->path = NULL;
}

/* Takes the result of opening a channel. */
static int keep_if_open(struct member *member, const struct disk *path, int result)
{
	member->path = path;
	if (result)
		member_disconnect(member);
	else
		member->sector_size = member->channel.sector_size;
	return result;
}

/* Tries the paths that the kernel has not given up on, except `failed`. */
static int open_live_path(struct member *member, const struct disk *failed, struct error *why)
{
	int result = -ENOLINK;

	for (size_t i = 0; result && i < member->disks->path_count; i++) {
		const struct disk *path = &member->disks->paths[i];

		if (path != failed && disk_is_up(path))
			result = keep_if_open(member, path, open_path(member, path, why));
	}
	return result;
}

int member_connect(struct member *member, struct error *why)
{
	const struct disk *first = member->disks->paths;
	int result;

	member_disconnect(member);
	if (member->url_is_ours) {
		result = keep_if_open(member, first, open_session(member, first, member->url, why));
		/* Another path can stand in for a portal that is down, but not for a wrong URL. */
		if (!result || result == -EXDEV || result == -EINVAL || result == -EACCES ||
		    member->foreign || member->disks->path_count == 1)
			return result;
	}
	result = open_live_path(member, NULL, why);
	/* With every path down, the kernel may be about to log in again. */
	return result == -ENOLINK ? keep_if_open(member, first, open_path(member, first, why))
				  : result;
}

/* A command on a path that is down would wait for its timeout, so leave such a path first. */
static int prepare(struct member *member, struct error *error)
{
	if (member->path && (member->disks->path_count == 1 || disk_is_up(member->path)))
		return 0;

	const struct disk *left = member->path;

	member_disconnect(member);
	return left && !open_live_path(member, left, error) ? 0 : member_connect(member, error);
}

/* Whether a command that ended with `result` now has another path to be repeated on. */
static bool fail_over(struct member *member, int result)
{
	const struct disk *failed = member->path;
	struct error ignored;

	/* The target's refusals are the same on every path. */
	if (!result || result == -EINVAL || result == -ENOSPC || member->disks->path_count == 1)
		return false;
	member_disconnect(member);
	return !open_live_path(member, failed, &ignored);
}

int member_read_page(struct member *member, struct vendor_page *page, struct error *error)
{
	int result = prepare(member, error);

	if (result)
		return result;
	result = channel_read_page(&member->channel, page, error);
	return fail_over(member, result) ? channel_read_page(&member->channel, page, error)
					 : result;
}

int member_send_ranges(struct member *member, const struct range_command *command,
		       struct error *error)
{
	int result = prepare(member, error);

	if (result)
		return result;
	result = channel_send_ranges(&member->channel, command, error);
	return fail_over(member, result) ? channel_send_ranges(&member->channel, command, error)
					 : result;
}
