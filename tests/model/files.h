/*
 * The FUSE file system of one modelled drive. `disk` is the image behind the drive's queue, with
 * no page cache. Writing to `control` gives the drive a command, and reading it gives the counters.
 */
#pragma once

#define FUSE_USE_VERSION 35
#include <fuse_lowlevel.h>

#include "tests/model/drive.h"

struct files {
	struct drive drive;
	int image;
};

/* Their user data is a struct files. */
extern const struct fuse_lowlevel_ops files_operations;
