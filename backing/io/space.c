#include "backing/io/space.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "backing/io/file.h"

#define ZERO_BUFFER_SIZE (1u << 20)
#define ZFS_MAGIC 0x2fc12fc1
/* A hole is punched only while a file system has this much room beside it. */
#define PUNCH_MARGIN (UINT64_C(64) << 20)

static int allocate(const struct device *device, int mode, uint64_t offset, uint64_t length)
{
	while (fallocate(device->descriptor, mode | FALLOC_FL_KEEP_SIZE, (off_t)offset,
			 (off_t)length))
		if (errno != EINTR)
			return -errno;
	return 0;
}

/* Whether one of the limits of a block device's queue is above zero. A partition has its disk's. */
static bool queue_offers(dev_t number, const char *limit)
{
	static const char *const folders[] = { "queue", "../queue" };
	char path[128];

	for (int i = 0; i < 2; i++) {
		snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s/%s", major(number),
			 minor(number), folders[i], limit);

		FILE *file = fopen(path, "re");

		if (!file)
			continue;

		int digit = fgetc(file);

		fclose(file);
		return digit >= '1';
	}
	return false;
}

enum device_discard space_discard_support(const struct device *device)
{
	struct statfs system;
	struct stat status;

	/* A SAS hard disk offers to write zeros but not to discard, and takes its time over it. */
	if (!device->is_file)
		return !fstat(device->descriptor, &status) &&
				       queue_offers(status.st_rdev, "discard_max_bytes") &&
				       queue_offers(status.st_rdev, "write_zeroes_max_bytes")
			       ? DISCARD_ZEROES
			       : DISCARD_NONE;
	if (fstatfs(device->descriptor, &system))
		return DISCARD_UNKNOWN;
	switch (system.f_type) {
	case BTRFS_SUPER_MAGIC:
	case EXT4_SUPER_MAGIC:
	case F2FS_SUPER_MAGIC:
	case OVERLAYFS_SUPER_MAGIC:
	case TMPFS_MAGIC:
	case XFS_SUPER_MAGIC:
	case ZFS_MAGIC:
		return DISCARD_ZEROES;
	default:
		return DISCARD_UNKNOWN;
	}
}

bool space_takes_discards(const struct device *device)
{
	struct stat status;

	return device->is_file || (!fstat(device->descriptor, &status) &&
				   queue_offers(status.st_rdev, "discard_max_bytes"));
}

enum device_discard space_try_discard(const struct device *device)
{
	struct stat status;
	int result = fstat(device->descriptor, &status)
			     ? -errno
			     : allocate(device, FALLOC_FL_PUNCH_HOLE, status.st_size, 1);

	if (result == -EOPNOTSUPP)
		return DISCARD_NONE;
	return result ? DISCARD_UNKNOWN : DISCARD_ZEROES;
}

int space_reserve(struct device *device, uint64_t offset, uint64_t length)
{
	struct statfs system;
	struct stat status;

	if (!device->is_file)
		return 0;
	if (fstat(device->descriptor, &status) || fstatfs(device->descriptor, &system))
		return -errno;

	uint64_t missing = length - MIN(length, (uint64_t)status.st_blocks * 512);
	uint64_t available = system.f_bavail * system.f_bsize;

	/* A try that is bound to fail would keep what it got, and leave the file system full. */
	if (system.f_blocks && missing > available)
		return -ENOSPC;

	int result = allocate(device, 0, offset, length);

	/* XFS wants free space even to find that there is nothing to do. */
	return result == -ENOSPC && status.st_blocks * 512 >= status.st_size ? 0 : result;
}

int space_write_zeros(const struct device *device, uint64_t offset, uint64_t length)
{
	char *zeros = io_allocate(ZERO_BUFFER_SIZE);
	int result = 0;

	if (!zeros)
		return -ENOMEM;
	memset(zeros, 0, ZERO_BUFFER_SIZE);
	for (uint64_t done = 0; !result && done < length; done += ZERO_BUFFER_SIZE)
		result = file_transfer(device->descriptor, true, zeros,
				       MIN(length - done, ZERO_BUFFER_SIZE), offset + done);
	free(zeros);
	return result;
}

int space_zero(const struct io *io)
{
	int result = io->operation == IO_PUNCH
			     ? allocate(io->device, FALLOC_FL_PUNCH_HOLE, io->offset, io->length)
			     : -EOPNOTSUPP;

	if (result == -EOPNOTSUPP)
		result = allocate(io->device, FALLOC_FL_ZERO_RANGE, io->offset, io->length);
	return result == -EOPNOTSUPP ? space_write_zeros(io->device, io->offset, io->length)
				     : result;
}

/* The file system gets the written blocks, to discard, and the file gets unwritten ones. */
static int exchange_blocks(const struct io *io)
{
	struct statfs system;

	if (fstatfs(io->device->descriptor, &system))
		return -errno;
	if (system.f_blocks && system.f_bavail * system.f_bsize < io->length + PUNCH_MARGIN)
		return -EAGAIN;

	int result = allocate(io->device, 0, io->offset, io->length);

	/* Where space cannot be reserved, a hole could not be filled again. */
	if (result)
		return result;
	result = allocate(io->device, FALLOC_FL_PUNCH_HOLE, io->offset, io->length);
	return allocate(io->device, 0, io->offset, io->length) ? -ENOSPC : result;
}

int space_discard(const struct io *io)
{
	uint64_t range[2] = { io->offset, io->length };

	if (io->device->is_file)
		return exchange_blocks(io);
	return ioctl(io->device->descriptor, BLKDISCARD, range) ? -errno : 0;
}

int space_find_extent(struct io *io)
{
	off_t start = (off_t)io->offset;

	if (!io->device->is_file)
		return 1;

	off_t data = lseek(io->device->descriptor, start, SEEK_DATA);

	/* "Allocated" is the safe answer when the file system cannot tell. */
	if (data < 0)
		return errno != ENXIO;

	off_t end = data > start ? data : lseek(io->device->descriptor, start, SEEK_HOLE);

	if (end > start)
		io->length = MIN(io->length, (uint64_t)(end - start));
	return data == start;
}
