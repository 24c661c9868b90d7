/* Files and block devices: direct I/O through io_uring, or plain calls where that is forbidden. */
#include "capture/streamfs/device.h"

#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "capture/streamfs/layout.h"

struct local_device {
	struct streamfs_device base;
	int fd;
	bool has_ring;
	struct io_uring ring;
};

static const struct device_operations local_operations;

static struct local_device *local_of(struct streamfs_device *device)
{
	return (struct local_device *)device;
}

/* Also finishes a short transfer, which reveals its cause: a full file system, say. */
static int transfer_now(int fd, const struct device_request *request, uint32_t done)
{
	if (request->action == DEVICE_FLUSH)
		return fdatasync(fd) ? -errno : 0;
	while (done < request->length) {
		uint8_t *at = (uint8_t *)request->buffer + done;
		size_t left = request->length - done;
		off_t offset = request->offset + done;
		ssize_t moved = request->action == DEVICE_READ ? pread(fd, at, left, offset)
							       : pwrite(fd, at, left, offset);

		if (moved > 0)
			done += moved;
		else if (!moved || errno != EINTR)
			return moved ? -errno : -EIO;
	}
	return 0;
}

static void local_submit(struct streamfs_device *device, struct device_request *request)
{
	struct local_device *local = local_of(device);
	struct io_uring_sqe *entry = local->has_ring ? io_uring_get_sqe(&local->ring) : NULL;

	if (!entry) {
		device_complete(request, transfer_now(local->fd, request, 0));
		return;
	}
	if (request->action == DEVICE_READ)
		io_uring_prep_read(entry, local->fd, request->buffer, request->length,
				   request->offset);
	else if (request->action == DEVICE_WRITE)
		io_uring_prep_write(entry, local->fd, request->buffer, request->length,
				    request->offset);
	else
		io_uring_prep_fsync(entry, local->fd, IORING_FSYNC_DATASYNC);
	io_uring_sqe_set_data(entry, request);
}

static struct pollfd local_start(struct streamfs_device *device)
{
	struct io_uring *ring = &local_of(device)->ring;

	/* What the kernel cannot take now stays in the ring for the next call. */
	io_uring_submit(ring);
	return (struct pollfd){ .fd = ring->ring_fd, .events = POLLIN };
}

static void local_service(struct streamfs_device *device, short events)
{
	struct local_device *local = local_of(device);
	struct io_uring_cqe *completion;

	(void)events;
	while (io_uring_peek_cqe(&local->ring, &completion) == 0) {
		struct device_request *request = io_uring_cqe_get_data(completion);
		int result = completion->res;

		io_uring_cqe_seen(&local->ring, completion);
		if (result == -EAGAIN || result == -EINTR || result == -ECANCELED)
			result = transfer_now(local->fd, request, 0);
		else if (result >= 0 && request->action != DEVICE_FLUSH)
			result = transfer_now(local->fd, request, result);
		device_complete(request, result);
	}
}

static void local_close(struct streamfs_device *device)
{
	struct local_device *local = local_of(device);

	/* The kernel tears a ring down later, and might hold the file and its lock until then. */
	if (device->lock != DEVICE_UNLOCKED)
		flock(local->fd, LOCK_UN);
	if (local->has_ring)
		io_uring_queue_exit(&local->ring);
	close(local->fd);
	free(local);
}

/* Takes over the descriptor. */
static struct local_device *local_create(int fd, const char *name)
{
	struct local_device *local = calloc(1, sizeof(*local));

	if (!local) {
		close(fd);
		return NULL;
	}
	local->base.operations = &local_operations;
	snprintf(local->base.name, sizeof(local->base.name), "%s", name);
	local->fd = fd;
	local->has_ring = io_uring_queue_init(DEVICE_QUEUE_DEPTH, &local->ring, 0) == 0;
	return local;
}

static int local_clone(const struct streamfs_device *device, struct streamfs_device **twin,
		       struct error *error)
{
	int fd = fcntl(((const struct local_device *)device)->fd, F_DUPFD_CLOEXEC, 0);
	struct local_device *local = fd < 0 ? NULL : local_create(fd, device->name);

	if (!local)
		return error_set(error, -EMFILE, "cannot open %s once more: %s", device->name,
				 strerror(errno));
	local->base.size = device->size;
	local->base.sector_size = device->sector_size;
	*twin = &local->base;
	return 0;
}

static const struct device_operations local_operations = {
	.submit = local_submit,
	.start = local_start,
	.service = local_service,
	.clone = local_clone,
	.close = local_close,
};

static int lock_for_writing(struct local_device *local, bool is_file, struct error *error)
{
	if (flock(local->fd, LOCK_EX | LOCK_NB) == 0)
		local->base.lock = is_file ? DEVICE_LOCKED_EVERYWHERE : DEVICE_LOCKED_ON_HOST;
	/* udev locks a block device while probing it, so there the lease alone decides. */
	else if (errno == EWOULDBLOCK && is_file)
		return error_set(
			error, -EBUSY,
			"%s already has a writer, or is named twice; a volume takes one writer at a time",
			local->base.name);
	return 0;
}

static int measure_block_device(struct local_device *local, struct error *error)
{
	int sector_size;

	if (ioctl(local->fd, BLKGETSIZE64, &local->base.size) ||
	    ioctl(local->fd, BLKSSZGET, &sector_size))
		return error_set(error, -errno, "cannot find the size of %s: %s", local->base.name,
				 strerror(errno));
	local->base.sector_size = sector_size;
	return 0;
}

static int measure_file(struct local_device *local, const struct device_access *access,
			uint64_t size, struct error *error)
{
	struct statx details;

	if (access->create_size && (!size || access->resize)) {
		size = access->create_size;
		if (size > INT64_MAX || ftruncate(local->fd, size))
			return error_set(error, -EFBIG,
					 "cannot make %s that large; give a smaller size",
					 local->base.name);
	}
	local->base.size = size;
	local->base.sector_size = LAYOUT_PAGE;
	if (statx(local->fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &details) == 0 &&
	    (details.stx_mask & STATX_DIOALIGN) && details.stx_dio_offset_align <= LAYOUT_SECTOR &&
	    details.stx_dio_mem_align <= LAYOUT_SECTOR)
		local->base.sector_size = LAYOUT_SECTOR;
	return 0;
}

static int prepare(struct local_device *local, const struct device_access *access,
		   struct error *error)
{
	struct stat status;

	if (fstat(local->fd, &status) || !(S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)))
		return error_set(
			error, -EINVAL,
			"%s cannot hold a volume; name a file, a block device or an iscsi:// URL",
			local->base.name);

	bool is_file = S_ISREG(status.st_mode);
	int result = access->write ? lock_for_writing(local, is_file, error) : 0;

	if (!result)
		result = is_file ? measure_file(local, access, status.st_size, error)
				 : measure_block_device(local, error);
	/* Some file systems have no direct I/O; the page cache and fdatasync() then serve. */
	if (!result && fcntl(local->fd, F_SETFL, O_DIRECT)) {
		fcntl(local->fd, F_SETFL, 0);
		local->base.sector_size = LAYOUT_SECTOR;
	}
	return result;
}

int local_device_open(const char *path, const struct device_access *access,
		      struct streamfs_device **device, struct error *error)
{
	/* O_NONBLOCK keeps a FIFO from hanging; O_EXCL refuses a block device that is mounted. */
	int flags = O_CLOEXEC | O_NONBLOCK | (access->write ? O_RDWR | O_EXCL : O_RDONLY);
	int fd = open(path, flags);

	if (fd < 0 && errno == ENOENT && access->create_size)
		fd = open(path, flags | O_CREAT, 0600);
	if (fd < 0 && errno == EBUSY)
		return error_set(
			error, -EBUSY,
			"%s is mounted or already has a writer; a volume takes one writer at a time",
			path);
	if (fd < 0)
		return error_set(
			error, -errno, "cannot open %s: %s%s", path, strerror(errno),
			errno == ENOENT && !access->create_size
				? "; 'hyperion format --size SIZE' creates a volume in a file"
				: "");

	struct local_device *local = local_create(fd, path);

	if (!local)
		return error_set(error, -ENOMEM, "out of memory");

	int result = prepare(local, access, error);

	if (result)
		local_close(&local->base);
	else
		*device = &local->base;
	return result;
}
