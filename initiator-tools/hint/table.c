/* One ioctl serves, where libdevmapper would print and make device nodes inside PostgreSQL. */
#include "initiator-tools/hint/table.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <linux/dm-ioctl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "initiator-tools/hint/layout.h"

#define FOLDER "/run/dss-hint"
#define FIRST_REPLY_SIZE (16 << 10)
#define MOST_REPLY_SIZE (64 << 20)

static int print_table(struct dm_ioctl *reply, char **table)
{
	char *first = (char *)reply + reply->data_start;
	size_t size, next = 0;
	FILE *text = open_memstream(table, &size);

	if (!text)
		return -ENOMEM;
	for (uint32_t i = 0; i < reply->target_count; i++) {
		struct dm_target_spec *line = (void *)(first + next);
		char *arguments = (char *)(line + 1);
		int length = (int)layout_public_arguments(line->target_type, arguments);

		fprintf(text, "%llu %llu %s %.*s\n", line->sector_start, line->length,
			line->target_type, length, arguments);
		next = line->next;
	}
	if (!fclose(text))
		return 0;
	free(*table);
	return -ENOMEM;
}

/* -ENOBUFS: the reply needs more than `size`. */
static int ask_kernel(int control, dev_t device, uint32_t size, char **table)
{
	struct dm_ioctl *request = calloc(1, size);
	int result;

	if (!request)
		return -ENOMEM;
	*request = (struct dm_ioctl){ .version = { DM_VERSION_MAJOR },
				      .data_size = size,
				      .data_start = sizeof(*request),
				      .flags = DM_STATUS_TABLE_FLAG | DM_SECURE_DATA_FLAG,
				      .dev = device };
	if (ioctl(control, DM_TABLE_STATUS, request))
		result = -errno;
	else if (request->flags & DM_BUFFER_FULL_FLAG)
		result = -ENOBUFS;
	else
		result = print_table(request, table);
	explicit_bzero(request, size);
	free(request);
	return result;
}

static int read_from_kernel(const struct disk *disk, char **table)
{
	int control = open("/dev/mapper/control", O_RDWR | O_CLOEXEC), result = -ENOBUFS;

	if (control < 0)
		return -errno;
	for (uint32_t size = FIRST_REPLY_SIZE; result == -ENOBUFS && size <= MOST_REPLY_SIZE;
	     size *= 4)
		result = ask_kernel(control, disk->whole, size, table);
	close(control);
	return result;
}

static void name_copy(const struct disk *disk, char path[64])
{
	snprintf(path, 64, FOLDER "/%u:%u", major(disk->whole), minor(disk->whole));
}

/* A copy's first line. Device numbers are used again, but a disk's sequence number is not. */
static void make_heading(const struct disk *disk, char heading[96])
{
	snprintf(heading, 96, "version 1 disk %" PRId64 " size %" PRIu64 "\n",
		 disk_read_number(disk, "diskseq"), disk->size);
}

static int read_copy(const struct disk *disk, char **table)
{
	char path[64], heading[96], found[96];
	size_t size = 0;

	name_copy(disk, path);
	make_heading(disk, heading);

	FILE *file = fopen(path, "re");

	if (!file)
		return -ENOENT;
	*table = NULL;

	bool current = fgets(found, sizeof(found), file) && strcmp(found, heading) == 0 &&
		       getdelim(table, &size, '\0', file) > 0;

	fclose(file);
	if (current)
		return 0;
	free(*table);
	return -ENOENT;
}

int table_read(const struct disk *disk, char **table)
{
	return read_from_kernel(disk, table) ? read_copy(disk, table) : 0;
}

bool table_is_published(const struct disk *disk, const char *table)
{
	char *copy;

	if (read_copy(disk, &copy))
		return false;

	bool same = strcmp(copy, table) == 0;

	free(copy);
	return same;
}

static int write_copy(const char *path, const char *heading, const char *table)
{
	char draft[] = FOLDER "/draft.XXXXXX";

	/* Whatever the umask, since these are for other users. */
	if (!mkdir(FOLDER, 0755))
		chmod(FOLDER, 0755);

	int fd = mkostemp(draft, O_CLOEXEC), result = 0;

	if (fd < 0)
		return -errno;
	if (fchmod(fd, 0644) || dprintf(fd, "%s%s", heading, table) < 0 || rename(draft, path)) {
		result = -errno;
		unlink(draft);
	}
	close(fd);
	return result;
}

int table_publish(const struct disk *disk, struct error *error)
{
	char path[64], heading[96], *table = NULL;
	int result = read_from_kernel(disk, &table);

	name_copy(disk, path);
	make_heading(disk, heading);
	if (!result) {
		result = write_copy(path, heading, table);
		free(table);
	}
	if (!result)
		return 0;
	/* No copy is better than an old one. */
	unlink(path);
	return error_set(error, result, "cannot publish the table of %s in " FOLDER ": %s%s",
			 disk->name, strerror(-result), geteuid() ? "; run this as root" : "");
}

void table_withdraw_all(void)
{
	glob_t found = { 0 };

	glob(FOLDER "/*", 0, NULL, &found);
	for (size_t i = 0; i < found.gl_pathc; i++)
		unlink(found.gl_pathv[i]);
	globfree(&found);
	rmdir(FOLDER);
}
