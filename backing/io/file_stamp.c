/* The stamps of real files and block devices. */
#include "backing/io/file.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>
#include <xxhash.h>

#include "backing/evidence/stamp.h"

#define ZFS_SUPER_MAGIC 0x2fc12fc1
#define LARGEST_STACK 256 /* devices */
#define CLOCK_WAIT_MS 50
#define VALUE_SIZE 256

/* Fields of a block device's `stat` file, from 1. */
#define FIELD_WRITTEN_SECTORS 7
#define FIELD_DISCARDED_SECTORS 14

static uint64_t mix(uint64_t hash, uint64_t value)
{
	return XXH3_64bits_withSeed(&value, sizeof(value), hash);
}

static uint64_t nanoseconds(struct statx_timestamp time)
{
	return time.tv_sec * NS_PER_SECOND + time.tv_nsec;
}

/* Files */

static bool keeps_exact_times(int descriptor)
{
	struct statfs system;

	if (fstatfs(descriptor, &system))
		return false;
	switch ((uint32_t)system.f_type) {
	case EXT4_SUPER_MAGIC:
	case XFS_SUPER_MAGIC:
	case BTRFS_SUPER_MAGIC:
	case F2FS_SUPER_MAGIC:
	case ZFS_SUPER_MAGIC:
	case TMPFS_MAGIC:
	case OVERLAYFS_SUPER_MAGIC:
		return true;
	default:
		return false;
	}
}

/* Files are dated by a coarse clock, so a write within the same tick would get the same time. */
static bool await_next_tick(uint64_t time_ns)
{
	uint64_t granule_ns = time_ns % NS_PER_SECOND ? 1 : NS_PER_SECOND;
	struct timespec now;

	for (int waited = 0; waited < CLOCK_WAIT_MS; waited++) {
		clock_gettime(CLOCK_REALTIME_COARSE, &now);
		if (now.tv_sec * NS_PER_SECOND + now.tv_nsec >= time_ns + granule_ns)
			return true;
		usleep(1000);
	}
	return false;
}

static void stamp_file(int descriptor, const struct statx *status, struct stamp *stamp)
{
	uint64_t born_ns = status->stx_mask & STATX_BTIME ? nanoseconds(status->stx_btime) : 0;

	/* With the size in the source, growing a file does not count as writing it. */
	*stamp = (struct stamp){
		.source = mix(mix(status->stx_ino, born_ns), status->stx_size),
		.writes = nanoseconds(status->stx_mtime),
		.changes = nanoseconds(status->stx_ctime),
		.timed = true,
	};
	stamp->proves = keeps_exact_times(descriptor) && await_next_tick(stamp->changes);
}

static bool get_status(int descriptor, struct statx *status)
{
	return !statx(descriptor, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC,
		      STATX_BASIC_STATS | STATX_BTIME, status);
}

/* Block devices, each given as a descriptor of its folder in sysfs, or -1. */

static bool read_text(int folder, const char *name, char *text, size_t size)
{
	int descriptor = folder == -1 ? -1 : openat(folder, name, O_RDONLY | O_CLOEXEC);

	if (descriptor < 0)
		return false;

	ssize_t length = read(descriptor, text, size - 1);

	close(descriptor);
	if (length <= 0)
		return false;
	text[length - (text[length - 1] == '\n')] = '\0';
	return true;
}

static bool starts_with(int folder, const char *name, const char *prefix)
{
	char text[VALUE_SIZE];

	return read_text(folder, name, text, sizeof(text)) &&
	       !strncmp(text, prefix, strlen(prefix));
}

static bool has(int folder, const char *name)
{
	return folder != -1 && !faccessat(folder, name, F_OK, 0);
}

static int open_folder(int parent, const char *name)
{
	return parent == -1 ? -1 : openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

static int open_device_folder(const struct statx *status)
{
	char path[VALUE_SIZE];

	snprintf(path, sizeof(path), "/sys/dev/block/%u:%u", status->stx_rdev_major,
		 status->stx_rdev_minor);
	return open_folder(AT_FDCWD, path);
}

static int open_backing(int folder)
{
	char path[PATH_MAX];

	return read_text(folder, "loop/backing_file", path, sizeof(path))
		       ? open(path, O_PATH | O_CLOEXEC)
		       : -1;
}

/* Counters start again with each boot, and `diskseq` tells one disk from the next within it. */
static bool read_counters(int folder, struct stamp *stamp)
{
	bool partition = has(folder, "partition");
	char boot[VALUE_SIZE], sequence[VALUE_SIZE], number[VALUE_SIZE], fields[2 * VALUE_SIZE];
	char *cursor = fields;

	if (!read_text(AT_FDCWD, "/proc/sys/kernel/random/boot_id", boot, sizeof(boot)) ||
	    !read_text(folder, partition ? "../diskseq" : "diskseq", sequence, sizeof(sequence)) ||
	    !read_text(folder, "dev", number, sizeof(number)) ||
	    !read_text(folder, "stat", fields, sizeof(fields)))
		return false;

	uint64_t device = mix(XXH3_64bits(number, strlen(number)), strtoull(sequence, NULL, 10));

	*stamp = (struct stamp){
		.source = (XXH3_64bits(boot, strlen(boot)) & STAMP_BOOT_BITS) |
			  (device & ~STAMP_BOOT_BITS),
	};
	for (int field = 1; field <= FIELD_DISCARDED_SECTORS; field++) {
		uint64_t value = strtoull(cursor, &cursor, 10);

		if (field == FIELD_WRITTEN_SECTORS || field == FIELD_DISCARDED_SECTORS)
			stamp->writes += value;
	}
	return true;
}

/* The devices beneath a disk that have still to be looked at, and what the others showed. */
struct stack {
	int folders[LARGEST_STACK];
	unsigned int count, visited;
	uint64_t changes;
	bool proves;
};

static void push(struct stack *stack, int folder)
{
	if (folder >= 0 && stack->count < LARGEST_STACK) {
		stack->folders[stack->count++] = folder;
		return;
	}
	stack->proves = false;
	if (folder >= 0)
		close(folder);
}

/* A sum, since sysfs lists the members of an array in no fixed order. */
static void add(struct stack *stack, const struct stamp *stamp)
{
	stack->changes += mix(mix(stamp->source, stamp->writes), stamp->changes);
	stack->proves &= stamp->proves;
}

static void descend_loop(struct stack *stack, int folder)
{
	int backing = open_backing(folder);
	struct stamp stamp = { .proves = false };
	struct statx status;
	bool found = backing >= 0 && get_status(backing, &status);

	if (found && S_ISBLK(status.stx_mode)) {
		push(stack, open_device_folder(&status));
	} else {
		if (found)
			stamp_file(backing, &status, &stamp);
		add(stack, &stamp);
	}
	if (backing >= 0)
		close(backing);
}

/* Returns whether there are any. */
static bool descend_members(struct stack *stack, int folder)
{
	struct dirent **names;
	int count = scandirat(folder, "slaves", &names, NULL, NULL);
	bool found = false;

	for (int i = 0; i < count; i++) {
		char path[2 * VALUE_SIZE];

		if (names[i]->d_name[0] != '.') {
			snprintf(path, sizeof(path), "slaves/%s", names[i]->d_name);
			push(stack, open_folder(folder, path));
			found = true;
		}
		free(names[i]);
	}
	if (count >= 0)
		free(names);
	return found;
}

/* SAS, Fibre Channel, iSCSI and virtual disks can be written by others, unseen by this kernel. */
static bool is_private(int folder)
{
	return starts_with(folder, "device/vendor", "ATA") ||
	       starts_with(folder, "device/transport", "pcie");
}

static void visit(struct stack *stack, int folder)
{
	struct stamp stamp = { .source = 0 };
	bool counted = read_counters(folder, &stamp);

	stamp.proves = counted;
	add(stack, &stamp);
	if (has(folder, "partition"))
		push(stack, open_folder(folder, ".."));
	else if (has(folder, "loop"))
		descend_loop(stack, folder);
	else if (!descend_members(stack, folder))
		stack->proves &= is_private(folder) && starts_with(folder, "queue/iostats", "1");
}

/* Merging a snapshot, for one, writes only to the devices beneath. Closes the folder. */
static void stamp_block_device(int folder, struct stamp *stamp)
{
	struct stack stack = { .proves = read_counters(folder, stamp) };

	push(&stack, folder);
	for (; stack.visited < stack.count; stack.visited++) {
		visit(&stack, stack.folders[stack.visited]);
		close(stack.folders[stack.visited]);
	}
	stamp->changes = stack.changes;
	stamp->proves = stack.proves;
}

/* Sysfs gives only a path, which in another mount namespace may name another file. */
static bool is_backing_of(int loop, const struct statx *status)
{
	struct loop_info64 info = { 0 };

	return !ioctl(loop, LOOP_GET_STATUS64, &info) && info.lo_inode == status->stx_ino &&
	       !info.lo_offset && !info.lo_sizelimit;
}

/* A loop device over a whole file has that file's stamp, which outlasts the device and the boot. */
static bool stamp_whole_loop(int descriptor, int folder, struct stamp *stamp)
{
	int backing = open_backing(folder);
	struct statx status;

	if (backing < 0)
		return false;

	bool whole = get_status(backing, &status) && S_ISREG(status.stx_mode) &&
		     is_backing_of(descriptor, &status) && keeps_exact_times(backing);

	if (whole)
		stamp_file(backing, &status, stamp);
	close(backing);
	return whole;
}

void file_stamp(struct device *device, bool durably, struct stamp *stamp)
{
	int descriptor = device->descriptor;
	struct statx status;

	if (!get_status(descriptor, &status))
		return;
	if (S_ISBLK(status.stx_mode)) {
		int folder = open_device_folder(&status);

		if (folder >= 0 && stamp_whole_loop(descriptor, folder, stamp))
			close(folder);
		else
			stamp_block_device(folder, stamp);
	} else {
		stamp_file(descriptor, &status, stamp);
	}
	/* The flush that makes data durable leaves the times out. */
	stamp->durable = durably && stamp->timed && stamp->proves && !fsync(descriptor);
}
