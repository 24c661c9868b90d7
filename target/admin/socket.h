/*
 * Where a served cache's control socket is. It is named after the device, lives in a folder that
 * only its owner may enter, and each end checks who the other is.
 */
#pragma once

#include <stdbool.h>
#include <sys/un.h>

#include "backing/stats.h"
#include "common/error.h"

#define CONTROL_KEY_SIZE 48
#define CONTROL_PATH_SIZE sizeof(((struct sockaddr_un *)0)->sun_path)

/* A cache has a key for each of its SSDs. */
struct control_keys {
	unsigned int count;
	char keys[CACHE_MAX_MEMBERS + 1][CONTROL_KEY_SIZE];
};

struct control_listener {
	int descriptor;
	char folder[CONTROL_PATH_SIZE];
	struct control_keys keys;      /* the socket has a name for each */
	char alias[CONTROL_PATH_SIZE]; /* a link named after the path, for when the device is gone
					*/
};

/* The same text for every name of one file or device. */
int control_key(const char *device, char key[CONTROL_KEY_SIZE], struct error *error);

/* The device's key, if it is there, and those of the mirror that the host knows it to name. */
int control_find_keys(const char *device, struct control_keys *keys, struct error *error);
void control_add_key(struct control_keys *keys, const char *device);
bool control_has_key(const struct control_keys *keys, const char *key);

/* For the holder of the cache's lock, since it replaces any socket that is there. */
int control_listen(struct control_listener *listener, const char *device, const char *key,
		   struct error *error);
/* Names the socket after these keys instead. */
void control_rename(struct control_listener *listener, const struct control_keys *keys);
/* A non-blocking descriptor, or -errno. -EPERM for a caller who is neither the owner nor root. */
int control_accept(const struct control_listener *listener);
void control_unlisten(struct control_listener *listener);

/* A descriptor, or -ENOENT if nobody serves the cache. */
int control_connect(const char *device);
bool control_is_served(const char *device);

/*
 * What stands in for an SSD that cannot be opened has a key of its own, and listens with no
 * `device`, so that it never hides the cache itself.
 */
void control_stand_in_key(const char *device, char key[CONTROL_KEY_SIZE]);
int control_connect_stand_in(const char *device);
