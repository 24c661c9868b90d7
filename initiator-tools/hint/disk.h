/* What sysfs tells any user about a block device and the disks under it. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "initiator-tools/hint/hint.h"

struct disk {
	char folder[PATH_MAX];	/* of the whole disk, in sysfs */
	char node[64];		/* "/dev/sdb" */
	char name[144];		/* the same, or "/dev/mapper/data" */
	dev_t whole, device;	/* these differ for a partition */
	uint64_t size;		/* of the whole disk */
	uint64_t start, length; /* of the device that was asked about, which may be a partition */
};

int disk_find(dev_t device, struct disk *disk);

typedef void disk_visitor(void *context, const struct disk *disk);
/* Visits the devices directly under the disk, and returns their number. `visit` may be NULL. */
size_t disk_each_lower(const struct disk *disk, disk_visitor *visit, void *context);
/* Visits the host's disks whose names match a pattern, such as "sd*". */
void disk_each(const char *pattern, disk_visitor *visit, void *context);

/* Attributes are named relative to the disk's folder. This returns a length, or -errno. */
ssize_t disk_read(const struct disk *disk, const char *attribute, void *bytes, size_t size);
/* Without the newline. Empty if it cannot be read. */
void disk_read_text(const struct disk *disk, const char *attribute, char *text, size_t size);
/* -1 if it cannot be read. */
int64_t disk_read_number(const struct disk *disk, const char *attribute);

/* A device of the device mapper. */
bool disk_is_mapped(const struct disk *disk);
/* False while the kernel knows that it cannot reach a SCSI disk. */
bool disk_is_up(const struct disk *disk);
bool disk_is_loop(const struct disk *disk);

/* How the kernel reaches an iSCSI disk. */
struct disk_session {
	char url[640];
	char target[256];
	char initiator[256]; /* may be empty */
};

/* False for any other disk. */
bool disk_find_session(const struct disk *disk, struct disk_session *session);
/* An iSCSI disk that lists our VPD page. Only the page itself proves that it is ours. */
bool disk_seems_ours(const struct disk *disk);
/* Whether hints on requests reach this one disk as classes. It lies under `volume`, or is that. */
void disk_check_request_route(const struct disk *disk, const struct disk *volume,
			      struct hint_route *route);
