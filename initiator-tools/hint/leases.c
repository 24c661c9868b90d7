/* Extents become SET RANGE CLASSES commands. */
#include <errno.h>
#include <stdlib.h>

#include "common/macros.h"
#include "initiator-tools/hint/volume.h"

#define HINT_FLAGS (HINT_SCANNED | HINT_READS_ONLY | HINT_LOG)

/* Gathers the ranges that fall on one member. */
struct gathering {
	dev_t device;
	uint64_t start;
	uint32_t sector_size;
	unsigned int class;
	struct range *ranges; /* NULL to count only */
	size_t count;
	uint64_t bytes;
};

static int gather_run(void *context, dev_t device, uint64_t offset, uint64_t length)
{
	struct gathering *found = context;
	unsigned int class = found->class;

	if (device != found->device)
		return 0;
	if (found->ranges) {
		uint64_t start = found->start + offset, first = start / found->sector_size;

		found->ranges[found->count] = (struct range){
			.lba = first,
			.blocks = howmany(start + length, found->sector_size) - first,
			.io_class = class & ~HINT_FLAGS,
			.flags = (class & HINT_SCANNED ? RANGE_SCANNED : 0) |
				 (class & HINT_READS_ONLY ? RANGE_READS_ONLY : 0) |
				 (class & HINT_LOG ? RANGE_LOG : 0),
		};
	}
	found->count++;
	found->bytes += length;
	return 0;
}

static struct gathering gather(const struct hint_volume *volume, const struct member *member,
			       const struct hint_group *groups, size_t count, struct range *ranges)
{
	struct gathering found = { .device = member->disks->disk.whole,
				   .start = member_start(member),
				   .sector_size = member->sector_size,
				   .ranges = ranges };

	for (const struct hint_group *group = groups; count; count--, group++) {
		found.class = member->takes_logs ? group->class : group->class & ~HINT_LOG;
		for (size_t i = 0; i < group->extents->count; i++)
			layout_translate(&volume->stack.layout, volume->device,
					 group->extents->items[i].offset,
					 group->extents->items[i].length, gather_run, &found);
	}
	return found;
}

size_t hint_count_ranges(const struct hint_volume *volume, const struct hint_extents *extents,
			 uint64_t *bytes)
{
	struct hint_group group = { extents, CLASS_NONE };
	size_t count = 0;

	*bytes = 0;
	for (size_t i = 0; i < volume->member_count; i++) {
		struct gathering found = gather(volume, &volume->members[i], &group, 1, NULL);

		count += found.count;
		*bytes += found.bytes;
	}
	return count;
}

/* Sends at least one command, since an empty one still renews or drops. */
static int send_in_parts(struct member *member, struct range_command command, struct error *error)
{
	size_t left = command.count;
	int result;

	do {
		command.count = MIN(left, RANGE_MAX_PER_COMMAND);
		result = member_send_ranges(member, &command, error);
		command.ranges += command.count;
		left -= command.count;
		if (command.action == RANGE_REPLACE)
			command.action = RANGE_SET;
	} while (left && !result);
	return result;
}

static int send_share(const struct hint_volume *volume, struct member *member,
		      struct range_command command, const struct hint_group *groups, size_t count,
		      struct error *error)
{
	struct range *ranges =
		calloc(gather(volume, member, groups, count, NULL).count + 1, sizeof(*ranges));

	if (!ranges)
		return error_set(error, -ENOMEM, "out of memory");
	command.count = gather(volume, member, groups, count, ranges).count;
	command.ranges = ranges;

	int result = send_in_parts(member, command, error);

	if (command.count && command.owner != RANGE_OWNER_PERMANENT)
		member->least_leased = MAX(member->least_leased, 1);
	free(ranges);
	return result;
}

static int send_groups(struct hint_volume *volume, enum range_action action, bool permanent,
		       const struct hint_group *groups, size_t count, struct error *error)
{
	struct range_command command = { .action = action,
					 .owner = permanent ? RANGE_OWNER_PERMANENT : volume->owner,
					 .lease_ms = volume->lease_ms };
	int result = hint_require_ranges(volume, error);

	if (result)
		return result;
	for (size_t i = 0; i < count; i++)
		if ((groups[i].class & ~HINT_FLAGS) >= CLASS_COUNT)
			return error_set(error, -EINVAL, "%u is not a class", groups[i].class);
	for (size_t i = 0; i < volume->member_count; i++) {
		struct error why;
		int sent = send_share(volume, &volume->members[i], command, groups, count, &why);

		if (sent && !result)
			result = error_set(error, sent, "%s", why.message);
	}
	return result;
}

/* Returns whether it means permanent. */
static bool take_lease(struct hint_volume *volume, unsigned int seconds)
{
	if (seconds != HINT_PERMANENT)
		volume->lease_ms = MIN(seconds, RANGE_MAX_LEASE_MS / 1000) * 1000;
	return seconds == HINT_PERMANENT;
}

int hint_set(struct hint_volume *volume, const struct hint_extents *extents, unsigned int class,
	     unsigned int lease_seconds, struct error *error)
{
	struct hint_group group = { extents, class };

	return send_groups(volume, RANGE_SET, take_lease(volume, lease_seconds), &group, 1, error);
}

int hint_replace(struct hint_volume *volume, const struct hint_group *groups, size_t count,
		 unsigned int lease_seconds, struct error *error)
{
	return send_groups(volume, RANGE_REPLACE, take_lease(volume, lease_seconds), groups, count,
			   error);
}

int hint_clear(struct hint_volume *volume, const struct hint_extents *extents, struct error *error)
{
	struct hint_group group = { extents, CLASS_NONE };

	return send_groups(volume, RANGE_SET, false, &group, 1, error);
}

int hint_evict(struct hint_volume *volume, const struct hint_extents *extents, struct error *error)
{
	struct hint_group group = { extents, CLASS_EVICT };
	int result = hint_clear(volume, extents, error);

	return result ? result : send_groups(volume, RANGE_EVICT, false, &group, 1, error);
}

int hint_check_leases(struct hint_volume *volume, bool *lost, struct error *error)
{
	int result = hint_require_ranges(volume, error);

	*lost = false;
	for (size_t i = 0; i < volume->member_count && !result; i++) {
		struct member *member = &volume->members[i];
		struct vendor_page page;

		result = member_read_page(member, &page, error);
		if (result)
			break;
		*lost |= page.leased_ranges < member->least_leased;
		member->least_leased = page.leased_ranges;
	}
	return result;
}

void hint_set_owner(struct hint_volume *volume, uint64_t owner)
{
	if (owner != RANGE_OWNER_PERMANENT)
		volume->owner = owner;
}
