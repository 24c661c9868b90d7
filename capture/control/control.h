/*
 * The recorder's control socket: an archive, reached from another process on the same machine.
 * A connection carries one request. Whoever binds the socket decides who may connect.
 */
#pragma once

#include "capture/query/archive.h"

#define CONTROL_PATH_SIZE 108

/* UUID.sock in $HYPERION_RUNTIME_DIR, or else in /run/hyperion. -ENAMETOOLONG if too long. */
int archive_control_path(const uint8_t uuid[16], char path[CONTROL_PATH_SIZE]);

/*
 * Answers the request on an accepted, blocking socket, which stays the caller's. Returns soon
 * after the client leaves or another thread calls shutdown(fd, SHUT_RDWR).
 */
int archive_control_serve(struct archive *archive, int fd);

/* -ENOENT or -ECONNREFUSED if no recorder listens there. */
int archive_connect(const char *path, struct archive **archive, struct error *error);

/*
 * The volume's recorder if one listens on this machine and admits the caller, and otherwise the
 * volume itself, which lacks only what the recorder has not yet committed.
 */
int archive_find(const struct streamfs_location *location, struct archive **archive,
		 struct error *error);
