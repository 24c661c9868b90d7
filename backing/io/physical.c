#include "backing/io/physical.h"

#include <dirent.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define MOST_LAYERS 16
#define FOLDER_SIZE 64

static bool read_line(const char *folder, const char *name, char *line, int size)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", folder, name);

	FILE *file = fopen(path, "re");
	bool found = file && fgets(line, size, file);

	if (file)
		fclose(file);
	if (found)
		line[strcspn(line, "\n")] = '\0';
	return found;
}

/* From a file that holds MAJOR:MINOR. 0 if there is none. */
static dev_t read_number(const char *folder, const char *name)
{
	char line[32], *rest;

	if (!read_line(folder, name, line, sizeof(line)))
		return 0;

	unsigned long high = strtoul(line, &rest, 10);

	return *rest == ':' ? makedev(high, strtoul(rest + 1, NULL, 10)) : 0;
}

static dev_t holder_of(const struct stat *status)
{
	return S_ISBLK(status->st_mode) ? status->st_rdev : status->st_dev;
}

static dev_t only_slave(const char *folder)
{
	char name[NAME_MAX + FOLDER_SIZE];
	const struct dirent *entry;
	unsigned int count = 0;

	snprintf(name, sizeof(name), "%s/slaves", folder);

	DIR *slaves = opendir(name);

	if (!slaves)
		return 0;
	while ((entry = readdir(slaves)))
		if (entry->d_name[0] != '.' && !count++)
			snprintf(name, sizeof(name), "slaves/%s/dev", entry->d_name);
	closedir(slaves);
	return count == 1 ? read_number(folder, name) : 0;
}

/* What a partition, a loop device or a mapping of one device lies on, or else 0. */
static dev_t beneath(dev_t device)
{
	char folder[FOLDER_SIZE], line[PATH_MAX];
	struct stat status;

	snprintf(folder, sizeof(folder), "/sys/dev/block/%u:%u", major(device), minor(device));
	if (read_line(folder, "partition", line, sizeof(line)))
		return read_number(folder, "../dev");
	if (read_line(folder, "loop/backing_file", line, sizeof(line)))
		return stat(line, &status) ? 0 : holder_of(&status);
	return only_slave(folder);
}

uint64_t physical_disk_of(int descriptor)
{
	struct stat status;

	if (fstat(descriptor, &status))
		return 0;

	dev_t device = holder_of(&status), lower;

	for (int layer = 0; layer < MOST_LAYERS && (lower = beneath(device)); layer++)
		device = lower;
	return device;
}
