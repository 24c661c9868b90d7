/* Extents become SET RANGE CLASSES commands. */
#include <errno.h>
#include <stdlib.h>

#include "common/macros.h"
#include "initiator-tools/hint/lun.h"

#define HINT_FLAGS (HINT_SCANNED | HINT_READS_ONLY)

static struct range range_of(const struct hint_lun *lun, const struct hint_extent *extent,
			     unsigned int class)
{
	uint32_t sector_size = lun->channel.sector_size;
	uint64_t first = extent->offset / sector_size;

	return (struct range){
		.lba = first,
		.blocks = howmany(extent->offset + extent->length, sector_size) - first,
		.io_class = class & ~HINT_FLAGS,
		.flags = (class & HINT_SCANNED ? RANGE_SCANNED : 0) |
			 (class & HINT_READS_ONLY ? RANGE_READS_ONLY : 0),
	};
}

/* Sends at least one command, since an empty one still renews or drops. */
static int send_in_parts(struct hint_lun *lun, struct range_command command, struct error *error)
{
	size_t left = command.count;
	int result;

	do {
		command.count = MIN(left, RANGE_MAX_PER_COMMAND);
		result = channel_send_ranges(&lun->channel, &command, error);
		command.ranges += command.count;
		left -= command.count;
		if (command.action == RANGE_REPLACE)
			command.action = RANGE_SET;
	} while (left && !result);
	return result;
}

static int send_groups(struct hint_lun *lun, enum range_action action, bool permanent,
		       const struct hint_group *groups, size_t count, struct error *error)
{
	struct range_command command = { .action = action,
					 .owner = permanent ? RANGE_OWNER_PERMANENT : lun->owner,
					 .lease_ms = lun->lease_ms };
	size_t total = 0;
	int result = hint_require_ranges(lun, error);

	if (result)
		return result;
	for (size_t i = 0; i < count; i++) {
		if ((groups[i].class & ~HINT_FLAGS) >= CLASS_COUNT)
			return error_set(error, -EINVAL, "%u is not a class", groups[i].class);
		total += groups[i].extents->count;
	}

	struct range *ranges = calloc(total + 1, sizeof(*ranges));

	if (!ranges)
		return error_set(error, -ENOMEM, "out of memory");
	for (const struct hint_group *group = groups; count; count--, group++)
		for (size_t i = 0; i < group->extents->count; i++)
			if (group->extents->items[i].length)
				ranges[command.count++] =
					range_of(lun, &group->extents->items[i], group->class);
	command.ranges = ranges;
	result = send_in_parts(lun, command, error);
	free(ranges);
	return result;
}

/* Returns whether it means permanent. */
static bool take_lease(struct hint_lun *lun, unsigned int seconds)
{
	if (seconds != HINT_PERMANENT)
		lun->lease_ms = MIN(seconds, RANGE_MAX_LEASE_MS / 1000) * 1000;
	return seconds == HINT_PERMANENT;
}

int hint_set(struct hint_lun *lun, const struct hint_extents *extents, unsigned int class,
	     unsigned int lease_seconds, struct error *error)
{
	struct hint_group group = { extents, class };

	return send_groups(lun, RANGE_SET, take_lease(lun, lease_seconds), &group, 1, error);
}

int hint_replace(struct hint_lun *lun, const struct hint_group *groups, size_t count,
		 unsigned int lease_seconds, struct error *error)
{
	return send_groups(lun, RANGE_REPLACE, take_lease(lun, lease_seconds), groups, count,
			   error);
}

int hint_clear(struct hint_lun *lun, const struct hint_extents *extents, struct error *error)
{
	struct hint_group group = { extents, CLASS_NONE };

	return send_groups(lun, RANGE_SET, false, &group, 1, error);
}

int hint_evict(struct hint_lun *lun, const struct hint_extents *extents, struct error *error)
{
	struct hint_group group = { extents, CLASS_EVICT };
	int result = hint_clear(lun, extents, error);

	return result ? result : send_groups(lun, RANGE_EVICT, false, &group, 1, error);
}

void hint_set_owner(struct hint_lun *lun, uint64_t owner)
{
	if (owner != RANGE_OWNER_PERMANENT)
		lun->owner = owner;
}
