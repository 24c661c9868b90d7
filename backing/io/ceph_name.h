/* How a Ceph image is named: rbd:POOL[/NAMESPACE]/IMAGE[:id=USER][:conf=FILE] */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <string.h>

#include "common/error.h"

#define CEPH_PREFIX "rbd:"

struct ceph_name {
	const char *pool, *space, *image; /* `space` is empty for the default namespace */
	const char *user, *configuration; /* NULL for Ceph's defaults */
	char text[PATH_MAX];		  /* that they point into */
};

static inline bool ceph_is_image(const char *path)
{
	return !strncmp(path, CEPH_PREFIX, strlen(CEPH_PREFIX));
}

int ceph_name_parse(struct ceph_name *name, const char *path, struct error *error);
