/* Stands in for ceph.c in a build with --disable-ceph. */
#include <errno.h>

#include "backing/io/ceph.h"

int ceph_reach(const char *path, struct error *error)
{
	return error_set(error, -ENOTSUP,
			 "cannot open %s: this build has no Ceph; build without --disable-ceph",
			 path);
}

int ceph_identify(const char *path, char *identity, struct error *error)
{
	identity[0] = '\0';
	return ceph_reach(path, error);
}

int ceph_open(struct device *device, const char *path, struct error *error)
{
	(void)device;
	return ceph_reach(path, error);
}
