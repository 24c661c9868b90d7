#include "backing/io/state_folder.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SYSTEM_FOLDER "/var/lib/tgt-dss"

/* The path of a file in its place-th possible folder. False if there are no more. */
static bool state_path(char *path, int place, const char *name)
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
	return snprintf(path, PATH_MAX, "%s%s/%s", base, below, name) < PATH_MAX;
}

/* Makes the last name in the path durable. */
static int sync_parent(const char *path)
{
	char folder[PATH_MAX];
	const char *slash = strrchr(path, '/');

	snprintf(folder, sizeof(folder), "%.*s", slash ? (int)(slash - path + 1) : 1,
		 slash ? path : ".");

	int descriptor = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (descriptor < 0)
		return -errno;

	int result = fsync(descriptor) ? -errno : 0;

	close(descriptor);
	return result;
}

static void make_folders(char *path)
{
	for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		if (!mkdir(path, 0755))
			sync_parent(path);
		*slash = '/';
	}
}

static int write_file(char *path, const char *text)
{
	char draft[PATH_MAX + 32];

	make_folders(path);
	snprintf(draft, sizeof(draft), "%s.%d", path, gettid());

	int descriptor = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);

	if (descriptor < 0)
		return -errno;

	bool failed =
		dprintf(descriptor, "%s", text) < 0 || fsync(descriptor) || rename(draft, path);
	int result = failed ? -errno : sync_parent(path);

	close(descriptor);
	if (failed)
		unlink(draft);
	return result;
}

int state_write(const char *name, const char *text)
{
	char path[PATH_MAX];
	int result = -ENAMETOOLONG;

	for (int place = 0; state_path(path, place, name); place++) {
		result = write_file(path, text);
		/* A file here would hide one in a later place. */
		if (!result || !access(path, F_OK))
			break;
	}
	return result;
}

bool state_read(const char *name, char *text, size_t size)
{
	char path[PATH_MAX];

	for (int place = 0; state_path(path, place, name); place++) {
		FILE *file = fopen(path, "re");

		if (!file)
			continue;
		text[fread(text, 1, size - 1, file)] = '\0';
		fclose(file);
		return true;
	}
	return false;
}

int state_remove(const char *name)
{
	char path[PATH_MAX];
	int result = 0;

	for (int place = 0; !result && state_path(path, place, name); place++)
		if (!access(path, F_OK))
			result = unlink(path) ? -errno : sync_parent(path);
	return result;
}

void state_each(const char *suffix, void (*visit)(const char *name, void *context), void *context)
{
	char path[PATH_MAX];

	for (int place = 0; state_path(path, place, ""); place++) {
		/* Listed first, since a visitor that replaces a file could meet it again. */
		struct dirent **entries = NULL;
		int count = scandir(path, &entries, NULL, alphasort);

		for (int i = 0; i < count; i++) {
			const char *dot = strrchr(entries[i]->d_name, '.');

			if (dot && !strcmp(dot, suffix))
				visit(entries[i]->d_name, context);
			free(entries[i]);
		}
		free(entries);
	}
}
