/*
 * Ceph images as disks. Each has a thread that makes the calls to librbd, so nothing here waits for
 * Ceph. An image is first reached, in the background. Only then can it be identified and opened.
 * An open one's device has a queue of its own, which ends its requests on the cache's.
 */
#pragma once

#include "backing/io/ceph_name.h"
#include "backing/io/io.h"

/*
 * -EINPROGRESS until the image is connected and locked, or has failed; ask again at each tick. It
 * is let go again if nobody asks for it or opens it for some seconds.
 */
int ceph_reach(const char *path, struct error *error);
/* -EAGAIN if the image has not been reached, which says nothing of whether it exists. */
int ceph_identify(const char *path, char *identity, struct error *error);
int ceph_open(struct device *device, const char *path, struct error *error);
