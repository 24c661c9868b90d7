#include "backing/metadata/marker.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/bytes.h"

#define SYSTEM_FOLDER "/var/lib/tgt-dss"

/* The path of the marker in its place-th possible folder. False if there are no more. */
static bool marker_path(char *path, int place, const struct marker *marker)
{
	const char *chosen = getenv("DSS_STATE_DIR");
	const char *state = getenv("XDG_STATE_HOME");
	const char *home = getenv("HOME");
	const char *base = chosen ? chosen : SYSTEM_FOLDER;
	const char *below = "";

	if (place > 1 || (place && (chosen || !(state || home))))
		return false;
	if (place) {
		base = state ? state : home;
		below = state ? "/tgt-dss" : "/.local/state/tgt-dss";
	}
	return snprintf(path, PATH_MAX, "%s%s/%016" PRIx64 "%016" PRIx64 "-%u.%s", base, below,
			load_be64(marker->uuid), load_be64(marker->uuid + 8), marker->volume,
			marker->kind == MARKER_STALE ? "stale" : "rescue") < PATH_MAX;
}

/* Calls the function with the path cut after each folder in turn, and returns its last result. */
static int each_folder(char *path, int (*function)(const char *folder))
{
	int result = 0;

	for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		result = function(path);
		*slash = '/';
	}
	return result;
}

static int make_folder(const char *folder)
{
	return mkdir(folder, 0755);
}

static int sync_folder(const char *folder)
{
	int descriptor = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (descriptor < 0)
		return -errno;

	int result = fsync(descriptor) ? -errno : 0;

	close(descriptor);
	return result;
}

static int write_file(char *path, uint32_t epoch)
{
	each_folder(path, make_folder);

	/* Not truncated first, so that a crash cannot undo an earlier marker. */
	int descriptor = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);

	if (descriptor < 0)
		return -errno;

	int result =
		dprintf(descriptor, "%" PRIu32 "\n", epoch) < 0 || fsync(descriptor) ? -errno : 0;

	close(descriptor);
	return result ? result : each_folder(path, sync_folder);
}

int marker_write(const struct marker *marker, uint32_t epoch)
{
	char path[PATH_MAX];
	int result = -ENAMETOOLONG;

	for (int place = 0; result && marker_path(path, place, marker); place++)
		result = write_file(path, epoch);
	return result;
}

uint32_t marker_read(const struct marker *marker)
{
	char path[PATH_MAX];
	char line[32];
	uint32_t epoch = 0;

	for (int place = 0; marker_path(path, place, marker); place++) {
		FILE *file = fopen(path, "re");

		if (!file)
			continue;
		if (fgets(line, sizeof(line), file))
			epoch = MAX(epoch, (uint32_t)strtoul(line, NULL, 10));
		fclose(file);
	}
	return epoch;
}

void marker_remove(const struct marker *marker)
{
	char path[PATH_MAX];

	for (int place = 0; marker_path(path, place, marker); place++)
		unlink(path);
}
