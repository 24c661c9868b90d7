#include "tests/model/files.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/macros.h"

#define DISK_INODE 2
#define CONTROL_INODE 3
#define UNCHANGING_SECONDS 86400.0
#define MOST_IN_FLIGHT 1024

struct pending {
	struct drive_request request;
	fuse_req_t call;
	int mode; /* fallocate()'s */
	char data[];
};

static struct files *files_of(fuse_req_t call)
{
	return fuse_req_userdata(call);
}

static void initialise(void *files, struct fuse_conn_info *connection)
{
	(void)files;
	connection->max_background = connection->congestion_threshold = MOST_IN_FLIGHT;
	connection->want &= ~(FUSE_CAP_SPLICE_READ | FUSE_CAP_ATOMIC_O_TRUNC);
}

/* The disk shows its image's inode number, so that two drives are not taken for one. */
static struct stat attributes_of(fuse_req_t call, fuse_ino_t inode)
{
	struct stat status = { .st_ino = inode, .st_nlink = 1, .st_mode = S_IFREG | 0600 };

	if (inode == DISK_INODE)
		fstat(files_of(call)->image, &status);
	else if (inode == FUSE_ROOT_ID)
		status.st_mode = S_IFDIR | 0755;
	return status;
}

static void look_up(fuse_req_t call, fuse_ino_t parent, const char *name)
{
	struct fuse_entry_param entry = { .attr_timeout = UNCHANGING_SECONDS,
					  .entry_timeout = UNCHANGING_SECONDS };

	(void)parent;
	if (!strcmp(name, "disk"))
		entry.ino = DISK_INODE;
	else if (!strcmp(name, "control"))
		entry.ino = CONTROL_INODE;
	entry.attr = attributes_of(call, entry.ino);
	fuse_reply_entry(call, &entry);
}

static void get_attributes(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
	struct stat status = attributes_of(call, inode);

	(void)file;
	fuse_reply_attr(call, &status, UNCHANGING_SECONDS);
}

static void set_attributes(fuse_req_t call, fuse_ino_t inode, struct stat *status, int which,
			   struct fuse_file_info *file)
{
	if (inode == DISK_INODE && which & FUSE_SET_ATTR_SIZE &&
	    ftruncate(files_of(call)->image, status->st_size))
		fuse_reply_err(call, errno);
	else
		get_attributes(call, inode, file);
}

static void open_file(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
	(void)inode;
	file->direct_io = 1;
	fuse_reply_open(call, file);
}

/* A flush does not reach the image: the model is about time, and keeps all that it was sent. */
static ssize_t perform(struct pending *pending)
{
	const struct access *access = &pending->request.access;
	int image = files_of(pending->call)->image;

	switch (access->kind) {
	case ACCESS_READ:
		return pread(image, pending->data, access->length, access->offset);
	case ACCESS_WRITE:
		return pwrite(image, pending->data, access->length, access->offset);
	case ACCESS_TRIM:
		return fallocate(image, pending->mode, access->offset, access->length);
	default:
		return 0;
	}
}

static void finish(struct drive_request *request, int fault)
{
	struct pending *pending = CONTAINER_OF(request, struct pending, request);
	ssize_t result = fault ? -1 : perform(pending);

	if (result < 0)
		fuse_reply_err(pending->call, fault ? fault : errno);
	else if (request->access.kind == ACCESS_READ)
		fuse_reply_buf(pending->call, pending->data, result);
	else if (request->access.kind == ACCESS_WRITE)
		fuse_reply_write(pending->call, result);
	else
		fuse_reply_err(pending->call, 0);
	free(pending);
}

static void enqueue(fuse_req_t call, struct access access, const char *data, int mode)
{
	struct pending *pending =
		malloc(sizeof(*pending) + (access.kind <= ACCESS_WRITE ? access.length : 0));

	if (!pending) {
		fuse_reply_err(call, ENOMEM);
		return;
	}
	*pending = (struct pending){ { .access = access, .finish = finish }, call, mode };
	if (data)
		memcpy(pending->data, data, access.length);
	drive_submit(&files_of(call)->drive, &pending->request, clock_monotonic_ns());
}

static void read_file(fuse_req_t call, fuse_ino_t inode, size_t length, off_t offset,
		      struct fuse_file_info *file)
{
	char text[1024] = "";

	(void)file;
	if (inode == DISK_INODE) {
		enqueue(call, (struct access){ ACCESS_READ, offset, length }, NULL, 0);
		return;
	}

	FILE *out = offset ? NULL : fmemopen(text, sizeof(text), "w");

	if (out) {
		drive_report(&files_of(call)->drive, out);
		fclose(out);
	}
	fuse_reply_buf(call, text, strnlen(text, length));
}

static void write_file(fuse_req_t call, fuse_ino_t inode, const char *data, size_t length,
		       off_t offset, struct fuse_file_info *file)
{
	char text[256];

	(void)file;
	if (inode == DISK_INODE) {
		enqueue(call, (struct access){ ACCESS_WRITE, offset, length }, data, 0);
		return;
	}
	snprintf(text, sizeof(text), "%.*s", (int)length, data);
	if (drive_command(&files_of(call)->drive, text))
		fuse_reply_write(call, length);
	else
		fuse_reply_err(call, EINVAL);
}

static void flush_file(fuse_req_t call, fuse_ino_t inode, int data_only,
		       struct fuse_file_info *file)
{
	(void)inode, (void)data_only, (void)file;
	enqueue(call, (struct access){ .kind = ACCESS_FLUSH }, NULL, 0);
}

static void allocate(fuse_req_t call, fuse_ino_t inode, int mode, off_t offset, off_t length,
		     struct fuse_file_info *file)
{
	(void)inode, (void)file;
	/* A drive has its space already, and the image gets it as it is written. */
	if (mode == FALLOC_FL_KEEP_SIZE)
		fuse_reply_err(call, 0);
	else if (files_of(call)->drive.cannot_discard)
		fuse_reply_err(call, EOPNOTSUPP);
	else
		enqueue(call, (struct access){ ACCESS_TRIM, offset, length }, NULL, mode);
}

static void seek(fuse_req_t call, fuse_ino_t inode, off_t offset, int whence,
		 struct fuse_file_info *file)
{
	off_t found = lseek(files_of(call)->image, offset, whence);

	(void)inode, (void)file;
	if (found < 0)
		fuse_reply_err(call, errno);
	else
		fuse_reply_lseek(call, found);
}

const struct fuse_lowlevel_ops files_operations = {
	.init = initialise,
	.lookup = look_up,
	.getattr = get_attributes,
	.setattr = set_attributes,
	.open = open_file,
	.read = read_file,
	.write = write_file,
	.fsync = flush_file,
	.fallocate = allocate,
	.lseek = seek,
};
