/* Where a file lies on its volume, from FIEMAP. */
#include <errno.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "common/macros.h"
#include "initiator-tools/hint/volume.h"

#define BATCH 128
/* Not yet allocated, or stored inside metadata or in another shape. */
#define PLACELESS (FIEMAP_EXTENT_UNKNOWN | FIEMAP_EXTENT_ENCODED | FIEMAP_EXTENT_NOT_ALIGNED)

int hint_check_file_system(long type, struct error *error)
{
	if (type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC)
		return 0;
	return error_set(error, -EOPNOTSUPP,
			 "a file's place on the LUN can be known only on ext2, ext3, ext4 and XFS");
}

int hint_extents_append(struct hint_extents *extents, uint64_t offset, uint64_t length,
			struct error *error)
{
	struct hint_extent *last = extents->count ? &extents->items[extents->count - 1] : NULL;

	if (last && last->offset + last->length == offset) {
		last->length += length;
		return 0;
	}
	if (!extents->items || extents->count == extents->capacity) {
		size_t capacity = 2 * extents->capacity + 16;
		void *items = reallocarray(extents->items, capacity, sizeof(*extents->items));

		if (!items)
			return error_set(error, -ENOMEM, "out of memory");
		extents->items = items;
		extents->capacity = capacity;
	}
	extents->items[extents->count++] = (struct hint_extent){ offset, length };
	return 0;
}

/* The kernel reports whole extents, of which this takes what lies from `start` to `end`. */
static int take(const struct fiemap_extent *extent, uint64_t start, uint64_t end,
		struct hint_extents *extents, struct error *error)
{
	start = MAX(start, extent->fe_logical);
	end = MIN(end, extent->fe_logical + extent->fe_length);
	if (start >= end)
		return 0;
	if (extent->fe_flags & PLACELESS) {
		extents->unplaced += end - start;
		return 0;
	}
	return hint_extents_append(extents, extent->fe_physical + start - extent->fe_logical,
				   end - start, error);
}

int hint_map_part(int fd, uint64_t offset, uint64_t length, struct hint_extents *extents,
		  struct error *error)
{
	union {
		struct fiemap map;
		char room[sizeof(struct fiemap) + BATCH * sizeof(struct fiemap_extent)];
	} request = { .room = { 0 } };
	struct fiemap *map = &request.map;

	for (uint64_t next = offset, end = offset + length; next < end;) {
		*map = (struct fiemap){ next, end - next, .fm_extent_count = BATCH };
		if (ioctl(fd, FS_IOC_FIEMAP, map))
			return error_set(error, -EOPNOTSUPP,
					 "its place cannot be known: FIEMAP: %s", strerror(errno));
		if (!map->fm_mapped_extents)
			return 0;
		for (uint32_t i = 0; i < map->fm_mapped_extents; i++) {
			const struct fiemap_extent *extent = &map->fm_extents[i];
			int result = take(extent, offset, end, extents, error);

			if (result || extent->fe_flags & FIEMAP_EXTENT_LAST)
				return result;
			next = extent->fe_logical + extent->fe_length;
		}
	}
	return 0;
}

int hint_map(struct hint_volume *volume, int fd, struct hint_extents *extents, struct error *error)
{
	struct stat status;
	struct statfs file_system;
	struct fsxattr attributes;
	int result = hint_require_ranges(volume, error);

	if (result)
		return result;
	if (fstat(fd, &status) || fstatfs(fd, &file_system)) {
		int code = errno;

		return error_set(error, -code, "%s", strerror(code));
	}
	if ((S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev) != volume->device)
		return error_set(error, -EXDEV, "it is on another file system");
	if (S_ISBLK(status.st_mode))
		return hint_extents_append(extents, 0, volume->stack.top.length, error);
	result = hint_check_file_system(file_system.f_type, error);
	if (result)
		return result;
	if (!ioctl(fd, FS_IOC_FSGETXATTR, &attributes) && attributes.fsx_xflags & FS_XFLAG_REALTIME)
		return error_set(error, -EOPNOTSUPP,
				 "it is on XFS's real-time device, not the LUN");
	return hint_map_part(fd, 0, FIEMAP_MAX_OFFSET, extents, error);
}

void hint_extents_free(struct hint_extents *extents)
{
	free(extents->items);
	*extents = (struct hint_extents){ 0 };
}
