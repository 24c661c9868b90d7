#include "target/admin/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "backing/io/file.h"

#define SYSTEM_FOLDER "/run/tgt-dss"
#define FOLDER_CHOICES 2
#define BACKLOG 16
/* The first letter of a key that is made from a path. */
#define ALIAS_KEY 'p'
#define STAND_IN_KEY 's'

int control_key(const char *device, char key[CONTROL_KEY_SIZE], struct error *error)
{
	struct stat status;

	if (stat(device, &status))
		return error_set(error, -errno, "cannot open the cache %s: %s", device,
				 strerror(errno));
	if (S_ISBLK(status.st_mode))
		snprintf(key, CONTROL_KEY_SIZE, "b%jx", (uintmax_t)status.st_rdev);
	else
		snprintf(key, CONTROL_KEY_SIZE, "f%jx-%jx", (uintmax_t)status.st_dev,
			 (uintmax_t)status.st_ino);
	return 0;
}

static void path_key(char kind, const char *device, char key[CONTROL_KEY_SIZE])
{
	char *absolute = file_absolute_path(device);
	const char *name = absolute ? absolute : device;

	snprintf(key, CONTROL_KEY_SIZE, "%c%016" PRIx64, kind,
		 (uint64_t)XXH3_64bits(name, strlen(name)));
	free(absolute);
}

void control_stand_in_key(const char *device, char key[CONTROL_KEY_SIZE])
{
	path_key(STAND_IN_KEY, device, key);
}

/* An ordinary user runs tgtd as root of a user namespace, and dssadm outside it. */
static unsigned long outer_user(void)
{
	char line[128] = "";
	char *rest;
	FILE *map = fopen("/proc/self/uid_map", "re");

	if (map) {
		if (!fgets(line, sizeof(line), map))
			line[0] = '\0';
		fclose(map);
	}
	if (geteuid() == 0 && strtoul(line, &rest, 10) == 0)
		return strtoul(rest, NULL, 10);
	return geteuid();
}

static bool choose_folder(int choice, char folder[PATH_MAX])
{
	const char *given = getenv("DSS_RUNTIME_DIR");

	if (given && *given) {
		snprintf(folder, PATH_MAX, "%s", given);
		return choice == 0;
	}
	if (choice == 0)
		snprintf(folder, PATH_MAX, SYSTEM_FOLDER);
	else
		snprintf(folder, PATH_MAX, "/tmp/tgt-dss-%lu", outer_user());
	return choice < FOLDER_CHOICES;
}

static int check_folder(const char *folder)
{
	struct stat status;

	if (lstat(folder, &status))
		return -errno;
	if (!S_ISDIR(status.st_mode) || status.st_uid != geteuid() || (status.st_mode & 077))
		return -EPERM;
	return 0;
}

static int join(char path[CONTROL_PATH_SIZE], const char *folder, const char *key)
{
	int length = snprintf(path, CONTROL_PATH_SIZE, "%s/%s", folder, key);

	return length < (int)CONTROL_PATH_SIZE ? 0 : -ENAMETOOLONG;
}

static bool trusted(int descriptor)
{
	struct ucred peer;
	socklen_t length = sizeof(peer);

	return !getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &length) &&
	       (peer.uid == geteuid() || peer.uid == 0);
}

static int listen_in(struct control_listener *listener, const char *folder, const char *key)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int result = mkdir(folder, 0700) && errno != EEXIST ? -errno : check_folder(folder);

	if (!result)
		result = join(address.sun_path, folder, key);
	if (result)
		return result;

	int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (descriptor < 0)
		return -errno;
	unlink(address.sun_path);
	if (bind(descriptor, (struct sockaddr *)&address, sizeof(address)) ||
	    chmod(address.sun_path, 0600) || listen(descriptor, BACKLOG)) {
		result = -errno;
		close(descriptor);
		return result;
	}
	listener->descriptor = descriptor;
	memcpy(listener->path, address.sun_path, CONTROL_PATH_SIZE);
	return 0;
}

int control_listen(struct control_listener *listener, const char *device, const char *key,
		   struct error *error)
{
	char folder[PATH_MAX];
	char alias[CONTROL_KEY_SIZE];
	int result = -ENOENT;

	for (int choice = 0; choose_folder(choice, folder); choice++) {
		result = listen_in(listener, folder, key);
		if (!result)
			break;
		error_set(
			error, result,
			"cannot make a control socket in %s: %s; set DSS_RUNTIME_DIR to a folder that only this user may enter",
			folder, strerror(-result));
	}
	if (result || !device)
		return result;
	path_key(ALIAS_KEY, device, alias);
	if (join(listener->alias, folder, alias) || (unlink(listener->alias) && errno != ENOENT) ||
	    symlink(key, listener->alias))
		listener->alias[0] = '\0';
	return 0;
}

int control_accept(const struct control_listener *listener)
{
	int descriptor = accept4(listener->descriptor, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

	if (descriptor < 0)
		return -errno;
	if (trusted(descriptor))
		return descriptor;
	close(descriptor);
	return -EPERM;
}

void control_unlisten(struct control_listener *listener)
{
	unlink(listener->alias);
	unlink(listener->path);
	close(listener->descriptor);
}

static int connect_in(const char *folder, const char *key)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	if (check_folder(folder) || join(address.sun_path, folder, key))
		return -ENOENT;

	/* Not blocking at first, because tgtd too asks whether another tgtd has the cache. */
	int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (descriptor < 0)
		return -errno;
	if (connect(descriptor, (struct sockaddr *)&address, sizeof(address)) ||
	    !trusted(descriptor) || fcntl(descriptor, F_SETFL, 0)) {
		close(descriptor);
		return -ENOENT;
	}
	return descriptor;
}

static int connect_by(const char *key)
{
	char folder[PATH_MAX];
	int result = -ENOENT;

	for (int choice = 0; result == -ENOENT && choose_folder(choice, folder); choice++)
		result = connect_in(folder, key);
	return result;
}

int control_connect(const char *device)
{
	char key[CONTROL_KEY_SIZE];

	if (control_key(device, key, NULL))
		path_key(ALIAS_KEY, device, key);
	return connect_by(key);
}

bool control_is_served(const char *device)
{
	int descriptor = control_connect(device);

	if (descriptor >= 0)
		close(descriptor);
	return descriptor >= 0;
}

int control_connect_stand_in(const char *device)
{
	char key[CONTROL_KEY_SIZE];

	control_stand_in_key(device, key);
	return connect_by(key);
}
