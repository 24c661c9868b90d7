#include "backing/io/file.h"

#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "backing/io/ceph.h"
#include "backing/io/physical.h"
#include "common/units.h"

#define LOCK_RETRY_MS 10
#define LARGEST_ALIGNMENT 4096

char *file_absolute_path(const char *path)
{
	if (path[0] == '/' || ceph_is_image(path))
		return strdup(path);
	while (!strncmp(path, "./", 2))
		path += 2;

	char *folder = get_current_dir_name();
	char *absolute = NULL;

	if (folder && asprintf(&absolute, "%s/%s", strcmp(folder, "/") ? folder : "", path) < 0)
		absolute = NULL;
	free(folder);
	return absolute;
}

/* O_EXCL claims a block device against mounts and other users; flock() does for files. */
static int open_locked(const char *path, const struct device_open_options *options)
{
	struct stat status;
	int flags = O_CLOEXEC | (options->read_only ? O_RDONLY : O_RDWR);

	if (stat(path, &status))
		flags |= options->grow_to ? O_CREAT : 0;
	else if (S_ISBLK(status.st_mode))
		flags |= O_EXCL;
	else if (!S_ISREG(status.st_mode))
		return -ENOTBLK;

	int descriptor = open(path, flags, 0600);

	if (descriptor < 0)
		return -errno;
	if (flock(descriptor, (options->read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) &&
	    errno == EWOULDBLOCK) {
		close(descriptor);
		return -EBUSY;
	}
	return descriptor;
}

/* Where space cannot be reserved as such, what is new of the file is written. */
static int reserve(struct device *device, uint64_t size)
{
	const struct io_queue_operations *operations = device->queue->operations;
	int result = operations->reserve && size ? operations->reserve(device, 0, size) : 0;

	if (result != -EOPNOTSUPP)
		return result;
	return size > device->size ? space_write_zeros(device, device->size, size - device->size)
				   : 0;
}

/* After a failure the file has its old size again. */
static int make_room(struct device *device, const struct device_open_options *options)
{
	uint64_t size = options->grow_to ? options->grow_to : device->size;
	bool grows = size > device->size;

	if (!device->is_file)
		return 0;
	if (grows && ftruncate(device->descriptor, (off_t)size))
		return -errno;

	int result = options->reserve ? reserve(device, size) : 0;

	if (result && grows && ftruncate(device->descriptor, (off_t)device->size))
		return -errno;
	return result ? result : file_refresh(device);
}

int file_extend(struct device *device, uint64_t size)
{
	return make_room(device, &(struct device_open_options){ .grow_to = size, .reserve = true });
}

static int explain_size(const struct device *device, const char *path,
			const struct device_open_options *options, int result, struct error *error)
{
	if (result != -ENOSPC && result != -EDQUOT)
		return error_set(error, result, "cannot size %s: %s", path, strerror(-result));
	return error_set(error, result,
			 "cannot reserve %s for %s: %s; ask for less with --size, or make room",
			 units_size(options->grow_to ? options->grow_to : device->size).text, path,
			 strerror(-result));
}

static uint32_t direct_alignment(const struct device *device)
{
	struct statx status;
	int sector = 0;

	if (!device->is_file && !ioctl(device->descriptor, BLKSSZGET, &sector))
		return sector;
	if (!statx(device->descriptor, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) &&
	    (status.stx_mask & STATX_DIOALIGN) && status.stx_dio_offset_align)
		return status.stx_dio_offset_align;
	return 512;
}

/* Not for a file: a file system may do a write of less than its block alone, or through RAM. */
static uint32_t physical_sector(const struct device *device)
{
	unsigned int sector = 0;

	return device->is_file || ioctl(device->descriptor, BLKPBSZGET, &sector) ? 0 : sector;
}

static void choose_access(struct device *device)
{
	struct statfs system;
	uint32_t alignment = direct_alignment(device);
	int flags = fcntl(device->descriptor, F_GETFL);
	bool direct = alignment <= LARGEST_ALIGNMENT &&
		      (device->size & ~UINT64_C(511)) % alignment == 0 &&
		      !fcntl(device->descriptor, F_SETFL, flags | O_DIRECT);

	device->alignment = direct ? alignment : 512;
	device->sector = direct ? physical_sector(device) : 0;
	device->may_block = !direct;
	if (device->is_file && !fstatfs(device->descriptor, &system))
		device->may_block |=
			system.f_type == FUSE_SUPER_MAGIC || system.f_type == NFS_SUPER_MAGIC;
	device->cost.is_behind_ram = device->may_block;
}

int file_reach(const char *path, struct error *error)
{
	return ceph_is_image(path) ? ceph_reach(path, error) : 0;
}

int file_open(struct device *device, const char *path, const struct device_open_options *options,
	      struct error *error)
{
	if (ceph_is_image(path))
		return ceph_open(device, path, error);

	bool creates = options->grow_to && access(path, F_OK);
	int descriptor = open_locked(path, options);

	for (unsigned int waited = 0; descriptor == -EBUSY && waited < options->lock_wait_ms;
	     waited += LOCK_RETRY_MS) {
		usleep(LOCK_RETRY_MS * 1000);
		descriptor = open_locked(path, options);
	}
	if (descriptor == -EBUSY)
		return error_set(
			error, -EBUSY,
			"%s is busy: it is mounted, or another process uses it; stop that first",
			path);
	if (descriptor == -ENOTBLK)
		return error_set(error, -ENOTBLK, "%s is neither a file nor a block device", path);
	if (descriptor < 0)
		return error_set(error, descriptor, "cannot open %s: %s", path,
				 strerror(-descriptor));

	device->descriptor = descriptor;

	int result = file_refresh(device);

	if (!result)
		result = make_room(device, options);
	if (result) {
		if (creates && !device->size)
			unlink(path);
		close(descriptor);
		return explain_size(device, path, options, result, error);
	}
	choose_access(device);
	device->physical = physical_disk_of(descriptor);
	device->discard = space_discard_support(device);
	device->takes_discards = space_takes_discards(device);
	return 0;
}

void file_close(struct device *device)
{
	close(device->descriptor);
}

int file_refresh(struct device *device)
{
	struct stat status;

	if (fstat(device->descriptor, &status))
		return -errno;
	device->is_file = S_ISREG(status.st_mode);
	if (!device->is_file)
		return ioctl(device->descriptor, BLKGETSIZE64, &device->size) ? -errno : 0;
	device->size = status.st_size;
	device->modified_ns = status.st_mtim.tv_sec * NS_PER_SECOND + status.st_mtim.tv_nsec;
	return 0;
}

void file_limits(const struct device *device, struct device_limits *limits)
{
	struct statx status;
	int read_only = 0;

	if (!device->is_file) {
		ioctl(device->descriptor, BLKGETSIZE64, &limits->size);
		limits->read_only = !ioctl(device->descriptor, BLKROGET, &read_only) && read_only;
	} else if (!statx(device->descriptor, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
			  STATX_SIZE | STATX_NLINK, &status)) {
		limits->size = status.stx_size;
		limits->read_only = status.stx_attributes & STATX_ATTR_IMMUTABLE;
		limits->nameless = status.stx_mask & STATX_NLINK && !status.stx_nlink;
	}
}

uint64_t file_now(struct io_queue *queue)
{
	(void)queue;
	return clock_monotonic_ns();
}

void file_complete(struct io *io, int result)
{
	if (io_changes_data(io))
		io->device->refuses_writes = result == -EROFS || result == -EPERM;
	io_complete(io, result);
}

bool file_probe(struct device *device, char *name, size_t size)
{
	char path[64];
	const char *type = NULL;

	/* A descriptor of its own, since libblkid's reads are not aligned. */
	snprintf(path, sizeof(path), "/proc/self/fd/%d", device->descriptor);

	blkid_probe probe = blkid_new_probe_from_filename(path);

	if (!probe)
		return false;
	blkid_probe_enable_partitions(probe, 1);
	if (!blkid_do_fullprobe(probe) && blkid_probe_lookup_value(probe, "TYPE", &type, NULL))
		blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);
	if (type)
		snprintf(name, size, "%s", type);
	blkid_free_probe(probe);
	return type != NULL;
}

int file_transfer(int descriptor, bool write, char *buffer, uint64_t length, uint64_t offset)
{
	while (length) {
		ssize_t moved = write ? pwrite(descriptor, buffer, length, (off_t)offset)
				      : pread(descriptor, buffer, length, (off_t)offset);

		if (moved < 0 && errno == EINTR)
			continue;
		if (moved <= 0)
			return moved ? -errno : -EIO;
		buffer += moved;
		offset += moved;
		length -= moved;
	}
	return 0;
}

int file_run(struct io *io)
{
	switch (io->operation) {
	case IO_READ:
	case IO_WRITE:
		return file_transfer(io->device->descriptor, io->operation == IO_WRITE, io->buffer,
				     io->length, io->offset);
	case IO_FLUSH:
		return fdatasync(io->device->descriptor) ? -errno : 0;
	case IO_PUNCH:
	case IO_ZERO:
		return space_zero(io);
	case IO_DISCARD:
		return space_discard(io);
	case IO_EXTENT:
		return space_find_extent(io);
	case IO_CALL:
		return io->call(io);
	}
	return -EINVAL;
}
