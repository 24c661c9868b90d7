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
#include "backing/mirror/witness.h"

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

bool control_has_key(const struct control_keys *keys, const char *key)
{
	for (unsigned int i = 0; i < keys->count; i++)
		if (!strcmp(keys->keys[i], key))
			return true;
	return false;
}

void control_add_key(struct control_keys *keys, const char *device)
{
	char key[CONTROL_KEY_SIZE] = "";

	if (!control_key(device, key, NULL) && !control_has_key(keys, key))
		memcpy(keys->keys[keys->count++], key, sizeof(key));
}

int control_find_keys(const char *device, struct control_keys *keys, struct error *error)
{
	struct witness_paths known;
	int result = control_key(device, keys->keys[0], error);

	keys->count = !result;
	if (witness_find_paths(device, &known))
		for (unsigned int i = 0; i < CACHE_MAX_MEMBERS; i++)
			control_add_key(keys, known.paths[i]);
	return keys->count ? 0 : result;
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
	memcpy(listener->folder, folder, strlen(folder) + 1);
	listener->keys.count = 1;
	snprintf(listener->keys.keys[0], CONTROL_KEY_SIZE, "%s", key);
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

static void drop_names(const struct control_listener *listener, const struct control_keys *kept)
{
	char path[CONTROL_PATH_SIZE];

	for (unsigned int i = 0; i < listener->keys.count; i++)
		if (!control_has_key(kept, listener->keys.keys[i]) &&
		    !join(path, listener->folder, listener->keys.keys[i]))
			unlink(path);
}

static bool add_name(const struct control_listener *listener, const char *key)
{
	char from[CONTROL_PATH_SIZE], to[CONTROL_PATH_SIZE];

	if (join(from, listener->folder, listener->keys.keys[0]) || join(to, listener->folder, key))
		return false;
	unlink(to);
	return !link(from, to);
}

void control_rename(struct control_listener *listener, const struct control_keys *keys)
{
	struct control_keys named = { 0 };

	for (unsigned int i = 0; i < keys->count; i++)
		if (control_has_key(&listener->keys, keys->keys[i]) ||
		    add_name(listener, keys->keys[i]))
			memcpy(named.keys[named.count++], keys->keys[i], CONTROL_KEY_SIZE);
	if (!named.count)
		return;
	drop_names(listener, &named);
	listener->keys = named;
	if (*listener->alias &&
	    (unlink(listener->alias) || symlink(named.keys[0], listener->alias)))
		listener->alias[0] = '\0';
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
	drop_names(listener, &(struct control_keys){ 0 });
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
	struct control_keys keys;
	char key[CONTROL_KEY_SIZE];
	int result = -ENOENT;

	control_find_keys(device, &keys, NULL);
	for (unsigned int i = 0; i < keys.count && result == -ENOENT; i++)
		result = connect_by(keys.keys[i]);
	if (result != -ENOENT || !control_key(device, key, NULL))
		return result;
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
