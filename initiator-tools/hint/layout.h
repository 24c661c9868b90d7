/*
 * Where the bytes of a stacked block device lie on the devices at the bottom. Pure arithmetic: a
 * layout is told its layers, and a device that has none is at the bottom. All sizes are bytes.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "common/error.h"

/* Where a segment's data starts on one lower device. */
struct layout_leg {
	dev_t device;
	uint64_t offset;
};

struct layout_segment {
	dev_t device; /* that it is a part of */
	uint64_t start, length;
	uint64_t chunk; /* dealt to the legs in turn; 0 if each leg has everything */
	size_t first_leg, leg_count;
};

/* Starts zeroed. */
struct layout {
	struct layout_segment *segments;
	struct layout_leg *legs;
	size_t segment_count, leg_count;
};

void layout_free(struct layout *layout);
bool layout_equal(const struct layout *a, const struct layout *b);

/* Says that all of `device` lies on `lower`, as a partition does. 0 or -ENOMEM. */
int layout_add_linear(struct layout *layout, dev_t device, uint64_t length,
		      struct layout_leg lower);
/*
 * Adds a device-mapper table, with one "START LENGTH TYPE ARGUMENTS" on each line. -EOPNOTSUPP: a
 * type does not keep data at a fixed place. -EINVAL: a line is malformed. The message goes on from
 * the device's name. After a failure the layout is fit only to be freed.
 */
int layout_add_table(struct layout *layout, dev_t device, const char *table, struct error *error);
/* How much of a line's arguments a layout needs, with keys blanked in place. */
size_t layout_public_arguments(const char *type, char *arguments);

/* A result other than 0 ends the walk, and is returned. */
typedef int layout_visitor(void *context, dev_t device, uint64_t offset, uint64_t length);

/* Visits each copy of each byte once. Bytes beyond a device's segments are left out. */
int layout_translate(const struct layout *layout, dev_t device, uint64_t offset, uint64_t length,
		     layout_visitor *visit, void *context);
