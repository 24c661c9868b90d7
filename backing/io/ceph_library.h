/* librbd and librados, loaded when the first image is opened, so that only their users need them.
 */
#pragma once

#include <rbd/librbd.h>

#include "common/error.h"

#define CEPH_FUNCTIONS(X)                \
	X(rados_conf_get)                \
	X(rados_conf_parse_env)          \
	X(rados_conf_read_file)          \
	X(rados_conf_set)                \
	X(rados_connect)                 \
	X(rados_create)                  \
	X(rados_cluster_fsid)            \
	X(rados_ioctx_create)            \
	X(rados_ioctx_destroy)           \
	X(rados_ioctx_get_id)            \
	X(rados_ioctx_set_namespace)     \
	X(rados_shutdown)                \
	X(rbd_aio_create_completion)     \
	X(rbd_aio_flush)                 \
	X(rbd_aio_get_return_value)      \
	X(rbd_aio_read)                  \
	X(rbd_aio_release)               \
	X(rbd_aio_write)                 \
	X(rbd_aio_write_zeroes)          \
	X(rbd_close)                     \
	X(rbd_config_image_list)         \
	X(rbd_config_image_list_cleanup) \
	X(rbd_diff_iterate2)             \
	X(rbd_flush)                     \
	X(rbd_get_features)              \
	X(rbd_get_id)                    \
	X(rbd_get_size)                  \
	X(rbd_is_exclusive_lock_owner)   \
	X(rbd_lock_acquire)              \
	X(rbd_lock_break)                \
	X(rbd_lock_get_owners)           \
	X(rbd_lock_get_owners_cleanup)   \
	X(rbd_metadata_get)              \
	X(rbd_metadata_remove)           \
	X(rbd_metadata_set)              \
	X(rbd_open)                      \
	X(rbd_read)                      \
	X(rbd_update_unwatch)            \
	X(rbd_update_watch)              \
	X(rbd_watchers_list)             \
	X(rbd_watchers_list_cleanup)     \
	X(rbd_write)

struct ceph_library {
#define CEPH_POINTER(name) __typeof__(name) *(name);
	CEPH_FUNCTIONS(CEPH_POINTER)
#undef CEPH_POINTER
};

/* Blocks. The library is never unloaded, since it leaves threads behind. */
int ceph_library_load(struct ceph_library *library, struct error *error);
