/*
 * One open Ceph image, with a connection of its own and the exclusive lock. librbd's cache is off,
 * so a write that has ended is on every replica. Any of these may wait for as long as Ceph stalls.
 */
#pragma once

#include "backing/io/ceph_library.h"
#include "backing/io/ceph_name.h"
#include "backing/io/io.h"

#define CEPH_TAG_SIZE (PATH_MAX + 2 * DEVICE_IDENTITY_SIZE)

struct ceph_session {
	struct ceph_library library;
	rados_t cluster;
	rados_ioctx_t pool;
	rbd_image_t image;
	uint64_t watch;
	bool watching;
	char identity[DEVICE_IDENTITY_SIZE];
	char tag[CEPH_TAG_SIZE]; /* as it was when the lock was taken */

	/* Set by the caller. Both run on librbd's threads. */
	void (*changed)(void *session);
	void (*ended)(struct io *io, int result);
};

/* Close it even after a failure. The message does not name the image. */
int ceph_session_open(struct ceph_session *session, const struct ceph_name *name,
		      struct error *error);
void ceph_session_close(struct ceph_session *session);
int ceph_session_set_tag(struct ceph_session *session, const char *text);
/* An image whose lock is lost counts as taken. The size stays if Ceph does not tell it. */
void ceph_session_measure(struct ceph_session *session, struct device_limits *limits);

/* In ceph_lock.c. Waits for a holder that may be dead, and is -EBUSY for one that lives. */
int ceph_session_lock(struct ceph_session *session, struct error *error);

/*
 * In ceph_io.c. Starts a read, write, flush or zeroing, from `transferred` on. ended() gets
 * -EAGAIN if only a part is done; it is then to be started again.
 */
void ceph_session_start(struct ceph_session *session, struct io *io);
/* A read, write, flush or IO_EXTENT, to its end. Any thread may call it. */
int ceph_session_run(struct ceph_session *session, struct io *io);
