#include "backing/io/file.h"

#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#define LOCK_RETRY_MS 10
#define LARGEST_ALIGNMENT 4096
#define ZERO_BUFFER_SIZE (1u << 20)

char *file_absolute_path(const char *path)
{
	if (path[0] == '/')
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

/* Reserves the space when it is there; a sparse cache would fail once its file system fills. */
static int grow(struct device *device, uint64_t size)
{
	struct statfs system;

	if (!device->is_file || device->size >= size)
		return 0;

	bool fits = !fstatfs(device->descriptor, &system) &&
		    size - device->size <= system.f_bavail * system.f_bsize / 2;

	if ((!fits || fallocate(device->descriptor, 0, 0, (off_t)size)) &&
	    ftruncate(device->descriptor, (off_t)size))
		return -errno;
	return file_refresh(device);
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

static void choose_access(struct device *device)
{
	struct statfs system;
	uint32_t alignment = direct_alignment(device);
	int flags = fcntl(device->descriptor, F_GETFL);
	bool direct = alignment <= LARGEST_ALIGNMENT &&
		      (device->size & ~UINT64_C(511)) % alignment == 0 &&
		      !fcntl(device->descriptor, F_SETFL, flags | O_DIRECT);

	device->alignment = direct ? alignment : 512;
	device->may_block = !direct;
	if (device->is_file && !fstatfs(device->descriptor, &system))
		device->may_block |=
			system.f_type == FUSE_SUPER_MAGIC || system.f_type == NFS_SUPER_MAGIC;
}

int file_open(struct device *device, const char *path, const struct device_open_options *options,
	      struct error *error)
{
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
		result = grow(device, options->grow_to);
	if (result) {
		close(descriptor);
		return error_set(error, result, "cannot size %s: %s", path, strerror(-result));
	}
	choose_access(device);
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

static int transfer(int descriptor, bool write, char *buffer, uint64_t length, uint64_t offset)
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

static int write_zeros(const struct io *io)
{
	char *zeros = io_allocate(ZERO_BUFFER_SIZE);
	int result = 0;

	if (!zeros)
		return -ENOMEM;
	memset(zeros, 0, ZERO_BUFFER_SIZE);
	for (uint64_t done = 0; !result && done < io->length; done += ZERO_BUFFER_SIZE)
		result = transfer(io->device->descriptor, true, zeros,
				  MIN(io->length - done, ZERO_BUFFER_SIZE), io->offset + done);
	free(zeros);
	return result;
}

static int deallocate(const struct io *io, int mode)
{
	while (fallocate(io->device->descriptor, mode | FALLOC_FL_KEEP_SIZE, (off_t)io->offset,
			 (off_t)io->length))
		if (errno != EINTR)
			return -errno;
	return 0;
}

static int zero(const struct io *io)
{
	int result = io->operation == IO_PUNCH ? deallocate(io, FALLOC_FL_PUNCH_HOLE) : -EOPNOTSUPP;

	if (result == -EOPNOTSUPP)
		result = deallocate(io, FALLOC_FL_ZERO_RANGE);
	return result == -EOPNOTSUPP ? write_zeros(io) : result;
}

static int find_extent(struct io *io)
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

int file_run(struct io *io)
{
	switch (io->operation) {
	case IO_READ:
	case IO_WRITE:
		return transfer(io->device->descriptor, io->operation == IO_WRITE, io->buffer,
				io->length, io->offset);
	case IO_FLUSH:
		return fdatasync(io->device->descriptor) ? -errno : 0;
	case IO_PUNCH:
	case IO_ZERO:
		return zero(io);
	case IO_EXTENT:
		return find_extent(io);
	case IO_CALL:
		return io->call(io);
	}
	return -EINVAL;
}
