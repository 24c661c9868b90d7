/*
 * host-disk URL MOUNT_POINT TRACE_PIPE: stands in for the SCSI driver on a kernel that has none.
 *
 * It shows a LUN as the file MOUNT_POINT/disk, for a loop device with direct I/O, and keeps any
 * number of requests in flight. FUSE does not carry a request's I/O priority hint, so the hint is
 * taken from the loop device's block_rq_issue event, which comes before the request does.
 */
#define FUSE_USE_VERSION 35
#include <errno.h>
#include <fuse_lowlevel.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/cli.h"
#include "initiator-tools/libdss/dss.h"

#define DISK_INODE 2
#define UNCHANGING_SECONDS 86400.0
#define MOST_IN_FLIGHT 1024
#define PAGE 4096

struct host_disk {
	struct dss *lun;
	FILE *events;
	uint8_t *hints; /* for each page, that of the last request for it */
};

struct pending {
	fuse_req_t call;
	size_t length;
	char data[];
};

static struct host_disk *disk_of(fuse_req_t call)
{
	return fuse_req_userdata(call);
}

/* An event ends with: "() SECTOR + SECTORS CLASS,HINT,LEVEL [COMMAND]". */
static void note_event(struct host_disk *disk, char *line)
{
	char *text = strstr(line, "() ");

	if (!text)
		return;

	uint64_t start = strtoull(text + strlen("() "), &text, 10) * 512;
	uint64_t length = strtoull(text + strlen(" + "), &text, 10) * 512;
	const char *hint = strchr(text, ',');

	if (hint && length && start + length <= dss_get(disk->lun, DSS_PROPERTY_SIZE))
		memset(disk->hints + start / PAGE, (int)strtoul(hint + 1, NULL, 10), length / PAGE);
}

static unsigned int hint_at(struct host_disk *disk, off_t offset)
{
	char line[256];

	while (fgets(line, sizeof(line), disk->events))
		note_event(disk, line);
	clearerr(disk->events);
	return disk->hints[offset / PAGE];
}

/*
 * The kernel's `sequential` gives a write to a log no class, but a GROUP NUMBER would. So such
 * writes are left to ranges and detection.
 */
static unsigned int write_hint_at(struct host_disk *disk, off_t offset)
{
	unsigned int hint = hint_at(disk, offset);

	return hint == DSS_SEQUENTIAL ? DSS_NONE : hint;
}

static void initialise(void *disk, struct fuse_conn_info *connection)
{
	(void)disk;
	connection->max_background = connection->congestion_threshold = MOST_IN_FLIGHT;
	connection->want &= ~FUSE_CAP_SPLICE_READ;
}

static struct stat attributes_of(fuse_req_t call, fuse_ino_t inode)
{
	return (struct stat){ .st_ino = inode,
			      .st_nlink = 1,
			      .st_mode = inode == DISK_INODE ? S_IFREG | 0600 : S_IFDIR | 0700,
			      .st_size = (off_t)dss_get(disk_of(call)->lun, DSS_PROPERTY_SIZE) };
}

static void look_up(fuse_req_t call, fuse_ino_t parent, const char *name)
{
	struct fuse_entry_param entry = { .ino = strcmp(name, "disk") ? 0 : DISK_INODE,
					  .attr = attributes_of(call, DISK_INODE),
					  .attr_timeout = UNCHANGING_SECONDS,
					  .entry_timeout = UNCHANGING_SECONDS };

	(void)parent;
	fuse_reply_entry(call, &entry);
}

static void get_attributes(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
	struct stat status = attributes_of(call, inode);

	(void)file;
	fuse_reply_attr(call, &status, UNCHANGING_SECONDS);
}

static struct pending *begin(fuse_req_t call, size_t length)
{
	struct pending *pending = malloc(sizeof(*pending) + length);

	if (!pending)
		abort();
	*pending = (struct pending){ call, length };
	return pending;
}

static void was_read(void *context, int result)
{
	struct pending *pending = context;

	if (result)
		fuse_reply_err(pending->call, -result);
	else
		fuse_reply_buf(pending->call, pending->data, pending->length);
	free(pending);
}

static void read_file(fuse_req_t call, fuse_ino_t inode, size_t length, off_t offset,
		      struct fuse_file_info *file)
{
	struct pending *pending = begin(call, length);
	int result = dss_read(disk_of(call)->lun, pending->data, length, offset,
			      hint_at(disk_of(call), offset), was_read, pending);

	(void)inode, (void)file;
	if (result)
		was_read(pending, result);
}

static void was_written(void *context, int result)
{
	struct pending *pending = context;

	if (result)
		fuse_reply_err(pending->call, -result);
	else
		fuse_reply_write(pending->call, pending->length);
	free(pending);
}

static void write_file(fuse_req_t call, fuse_ino_t inode, const char *data, size_t length,
		       off_t offset, struct fuse_file_info *file)
{
	struct pending *pending = begin(call, length);
	int result = dss_write(disk_of(call)->lun, memcpy(pending->data, data, length), length,
			       offset, write_hint_at(disk_of(call), offset), was_written, pending);

	(void)inode, (void)file;
	if (result)
		was_written(pending, result);
}

static void was_flushed(void *call, int result)
{
	fuse_reply_err(call, -result);
}

static void flush_file(fuse_req_t call, fuse_ino_t inode, int data_only,
		       struct fuse_file_info *file)
{
	int result = dss_flush(disk_of(call)->lun, was_flushed, call);

	(void)inode, (void)data_only, (void)file;
	if (result)
		was_flushed(call, result);
}

static void serve(struct fuse_session *session, struct dss *lun)
{
	struct pollfd sources[] = { { .fd = fuse_session_fd(session), .events = POLLIN },
				    { .fd = dss_fd(lun), .events = POLLIN } };
	struct fuse_buf buffer = { 0 };

	while (!fuse_session_exited(session)) {
		if (poll(sources, 2, 100) <= 0)
			continue;
		if (sources[0].revents && fuse_session_receive_buf(session, &buffer) > 0)
			fuse_session_process_buf(session, &buffer);
		dss_process(lun);
	}
	free(buffer.mem);
}

int main(int argc, char **argv)
{
	static const struct fuse_lowlevel_ops operations = {
		.init = initialise,
		.lookup = look_up,
		.getattr = get_attributes,
		.read = read_file,
		.write = write_file,
		.fsync = flush_file,
	};
	static struct host_disk disk;
	struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);

	if (argc != 4)
		cli_misuse("usage: host-disk URL MOUNT_POINT TRACE_PIPE");
	disk.lun = dss_new();
	if (!disk.lun || dss_connect(disk.lun, argv[1]))
		return cli_fail("cannot connect to %s", argv[1]);
	disk.hints = calloc(dss_get(disk.lun, DSS_PROPERTY_SIZE) / PAGE + 1, 1);
	disk.events = fopen(argv[3], "re");
	if (!disk.hints || !disk.events || fcntl(fileno(disk.events), F_SETFL, O_NONBLOCK))
		return cli_fail("cannot read %s: %s", argv[3], strerror(errno));

	struct fuse_session *session =
		fuse_session_new(&arguments, &operations, sizeof(operations), &disk);

	if (!session || fuse_set_signal_handlers(session) || fuse_session_mount(session, argv[2]))
		return cli_fail("cannot mount %s", argv[2]);
	fcntl(fuse_session_fd(session), F_SETFL, O_NONBLOCK);
	serve(session, disk.lun);
	fuse_session_unmount(session);
	fuse_remove_signal_handlers(session);
	fuse_session_destroy(session);
	return CLI_OK;
}
