/*
 * Where a served cache's control socket is. It is named after the device, lives in a folder that
 * only its owner may enter, and each end checks who the other is.
 */
#pragma once

#include <stdbool.h>
#include <sys/un.h>

#include "common/error.h"

#define CONTROL_KEY_SIZE 48
#define CONTROL_PATH_SIZE sizeof(((struct sockaddr_un *)0)->sun_path)

struct control_listener {
	int descriptor;
	char path[CONTROL_PATH_SIZE];
	char alias[CONTROL_PATH_SIZE]; /* a link named after the path, for when the device is gone
					*/
};

/* The same text for every name of one file or device. */
int control_key(const char *device, char key[CONTROL_KEY_SIZE], struct error *error);

/* For the holder of the cache's lock, since it replaces any socket that is there. */
int control_listen(struct control_listener *listener, const char *device, const char *key,
		   struct error *error);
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
