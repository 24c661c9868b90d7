/* The insides of a hint_lun. */
#pragma once

#include "initiator-tools/hint/channel.h"
#include "initiator-tools/hint/disk.h"

struct hint_lun {
	struct hint_routes routes;
	struct hint_channel channel;
	dev_t device;
	uint64_t start, length; /* of that device on the LUN */
	uint64_t owner;
	uint32_t lease_ms; /* the last one asked for */
};

/* 0, or -EOPNOTSUPP with the reason why the `ranges` route does not work. */
int hint_require_ranges(const struct hint_lun *lun, struct error *error);
/* 0, or -EOPNOTSUPP for a file system whose extents are not places on its one device. */
int hint_check_file_system(long type, struct error *error);
