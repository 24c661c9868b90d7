/* Names for disks that outlast /dev/sdX. They are stored, so their spelling must never change. */
#include "backing/io/file.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "backing/io/ceph.h"

#define FOLDER_SIZE 64
#define STATUS_WANTED (STATX_TYPE | STATX_INO | STATX_BTIME)

static bool read_attribute(const char *folder, const char *name, char *value, size_t size)
{
	char path[2 * FOLDER_SIZE];

	snprintf(path, sizeof(path), "%s/%s", folder, name);

	FILE *file = fopen(path, "re");

	if (!file)
		return false;

	size_t length = fread(value, 1, size - 1, file);

	fclose(file);
	while (length && (isspace((unsigned char)value[length - 1]) || !value[length - 1]))
		length--;
	value[length] = '\0';
	return length > 0;
}

static void identify_file(const char *path, const struct statx *status, char *identity)
{
	if ((status->stx_mask & STATX_BTIME) && status->stx_btime.tv_sec) {
		snprintf(identity, DEVICE_IDENTITY_SIZE, "file:%llu:%lld.%09u", status->stx_ino,
			 status->stx_btime.tv_sec, status->stx_btime.tv_nsec);
		return;
	}

	/* Without a birth time an inode number may be reused, or change with each mount. */
	char *real = realpath(path, NULL);
	const char *name = real ? real : path;

	snprintf(identity, DEVICE_IDENTITY_SIZE, "path:%016" PRIx64,
		 (uint64_t)XXH3_64bits(name, strlen(name)));
	free(real);
}

static void append_number(char *identity, const char *separator, const char *number)
{
	size_t length = strlen(identity);

	snprintf(identity + length, DEVICE_IDENTITY_SIZE - length, "%s%s", separator, number);
}

static bool identify_loop(const char *folder, char *identity)
{
	char path[PATH_MAX];
	char offset[32];
	struct statx status;

	if (!read_attribute(folder, "loop/backing_file", path, sizeof(path)) ||
	    statx(AT_FDCWD, path, 0, STATUS_WANTED, &status) || !S_ISREG(status.stx_mode))
		return false;
	identify_file(path, &status, identity);
	if (read_attribute(folder, "loop/offset", offset, sizeof(offset)) &&
	    strcmp(offset, "0") != 0)
		append_number(identity, "+", offset);
	return true;
}

static bool identify_whole_disk(const char *folder, char *identity)
{
	static const char *const attributes[] = {
		"dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "device/serial", "dm/name",
	};
	char value[DEVICE_IDENTITY_SIZE - 64];

	if (identify_loop(folder, identity))
		return true;
	for (size_t i = 0; i < sizeof(attributes) / sizeof(attributes[0]); i++) {
		if (read_attribute(folder, attributes[i], value, sizeof(value))) {
			snprintf(identity, DEVICE_IDENTITY_SIZE, "%.20s:%s", attributes[i], value);
			return true;
		}
	}
	return false;
}

static void identify_block_device(const char *path, const struct statx *status, char *identity)
{
	char folder[FOLDER_SIZE];
	char start[32];

	snprintf(folder, sizeof(folder), "/sys/dev/block/%u:%u", status->stx_rdev_major,
		 status->stx_rdev_minor);

	bool partition = read_attribute(folder, "start", start, sizeof(start));

	if (partition)
		snprintf(folder, sizeof(folder), "/sys/dev/block/%u:%u/..", status->stx_rdev_major,
			 status->stx_rdev_minor);
	if (!identify_whole_disk(folder, identity)) {
		/* A disk with no serial number has only the name it was given. */
		char *absolute = file_absolute_path(path);

		snprintf(identity, DEVICE_IDENTITY_SIZE, "name:%.200s", absolute ? absolute : path);
		free(absolute);
	} else if (partition) {
		append_number(identity, "@", start);
	}
}

int file_identify(struct io_queue *queue, const char *path, char *identity, struct error *error)
{
	struct statx status;

	(void)queue;
	if (ceph_is_image(path))
		return ceph_identify(path, identity, error);
	if (statx(AT_FDCWD, path, 0, STATUS_WANTED, &status))
		return error_set(error, -errno, "cannot open %s: %s", path, strerror(errno));
	if (S_ISBLK(status.stx_mode))
		identify_block_device(path, &status, identity);
	else
		identify_file(path, &status, identity);
	return 0;
}

bool file_may_lead_to(const char *path, const char *identity)
{
	char found[DEVICE_IDENTITY_SIZE];
	int result = file_identify(NULL, path, found, NULL);

	return result == -EAGAIN || (!result && !strcmp(found, identity));
}
