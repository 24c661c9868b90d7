#include "classifier/ranges.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "common/clock.h"
#include "common/macros.h"

/* Sorted and disjoint, with equal neighbours joined. */
struct range_list {
	struct range *ranges;
	size_t count;
	bool has_log;
};

struct range_lease {
	uint64_t owner, ends_ns;
	struct range_list list;
};

struct range_table {
	struct range_list permanent;
	struct range_lease leases[RANGE_MAX_OWNERS];
	size_t lease_count, leased_ranges;
	uint64_t next_expiry_ns; /* no lease ends before this */
};

static uint64_t end_of(const struct range *range)
{
	return range->lba + range->blocks;
}

/* Adds the part of `range` from `start` to `end`, if there is one. */
static void append(struct range_list *list, const struct range *range, uint64_t start, uint64_t end)
{
	if (start >= end)
		return;
	if (list->count) {
		struct range *last = &list->ranges[list->count - 1];

		if (end_of(last) == start && last->io_class == range->io_class &&
		    last->flags == range->flags) {
			last->blocks += end - start;
			return;
		}
	}
	list->ranges[list->count++] =
		(struct range){ start, end - start, range->io_class, range->flags };
}

/* `ranges` is NULL in the result when out of memory. */
static struct range_list overlay(struct range_list below, struct range_list above)
{
	struct range_list result = {
		.ranges = calloc(below.count + 2 * above.count + 1, sizeof(struct range)),
	};
	uint64_t done = 0;
	size_t next = 0;

	for (size_t i = 0; result.ranges && i <= above.count; i++) {
		uint64_t limit = i < above.count ? above.ranges[i].lba : UINT64_MAX;

		for (; next < below.count; next++) {
			const struct range *range = &below.ranges[next];

			append(&result, range, MAX(range->lba, done), MIN(end_of(range), limit));
			if (end_of(range) > limit)
				break;
		}
		if (i < above.count) {
			done = end_of(&above.ranges[i]);
			append(&result, &above.ranges[i], limit, done);
		}
	}
	return result;
}

/* A merge sort in which later ranges cover earlier ones. */
static struct range_list flatten(const struct range *ranges, size_t count)
{
	struct range_list none = { 0 }, result = { 0 };

	if (count <= 1)
		return overlay(none, (struct range_list){ .ranges = (struct range *)ranges,
							  .count = count });

	struct range_list earlier = flatten(ranges, count / 2);
	struct range_list later = flatten(ranges + count / 2, count - count / 2);

	if (earlier.ranges && later.ranges)
		result = overlay(earlier, later);
	free(earlier.ranges);
	free(later.ranges);
	return result;
}

static void drop_cleared(struct range_list *list)
{
	size_t kept = 0;

	for (size_t i = 0; i < list->count; i++)
		if (list->ranges[i].io_class != CLASS_NONE)
			list->ranges[kept++] = list->ranges[i];
	list->count = kept;

	/* Give back the room, or empty lists could hold any amount of memory. */
	struct range *smaller = realloc(list->ranges, (kept + 1) * sizeof(struct range));

	if (smaller)
		list->ranges = smaller;
}

static int change_list(struct range_list *list, const struct range_command *command, size_t limit)
{
	if (command->action == RANGE_SET && !command->count)
		return 0;

	struct range_list changed = flatten(command->ranges, command->count);

	if (changed.ranges && command->action == RANGE_SET) {
		struct range_list added = changed;

		changed = overlay(*list, added);
		free(added.ranges);
	}
	if (!changed.ranges)
		return -ENOMEM;
	drop_cleared(&changed);
	if (changed.count > limit) {
		free(changed.ranges);
		return -ENOSPC;
	}
	for (size_t i = 0; i < changed.count; i++)
		changed.has_log |= changed.ranges[i].flags & RANGE_LOG;
	free(list->ranges);
	*list = changed;
	return 0;
}

static void end_lease(struct range_table *table, size_t index)
{
	table->leased_ranges -= table->leases[index].list.count;
	free(table->leases[index].list.ranges);
	table->leases[index] = table->leases[--table->lease_count];
}

static void expire(struct range_table *table, uint64_t now_ns)
{
	if (now_ns < table->next_expiry_ns)
		return;
	table->next_expiry_ns = UINT64_MAX;
	for (size_t i = table->lease_count; i-- > 0;) {
		if (table->leases[i].ends_ns <= now_ns)
			end_lease(table, i);
		else
			table->next_expiry_ns =
				MIN(table->next_expiry_ns, table->leases[i].ends_ns);
	}
}

static int change_lease(struct range_table *table, const struct range_command *command,
			uint64_t now_ns)
{
	struct range_lease lease = { .owner = command->owner };
	size_t index = 0;

	while (index < table->lease_count && table->leases[index].owner != command->owner)
		index++;
	if (index < table->lease_count)
		lease = table->leases[index];

	size_t others = table->leased_ranges - lease.list.count;
	int result = change_list(&lease.list, command,
				 index < RANGE_MAX_OWNERS ? RANGE_MAX_LEASED - others : 0);

	if (result)
		return result;
	if (index == RANGE_MAX_OWNERS) {
		free(lease.list.ranges);
		return 0;
	}
	lease.ends_ns = now_ns + command->lease_ms * NS_PER_MS;
	table->leases[index] = lease;
	table->lease_count = MAX(table->lease_count, index + 1);
	table->leased_ranges = others + lease.list.count;
	table->next_expiry_ns = MIN(table->next_expiry_ns, lease.ends_ns);
	if (!lease.list.count)
		end_lease(table, index);
	return 0;
}

static int check(const struct range_command *command, uint64_t lun_blocks)
{
	bool needs_lease = command->action == RANGE_SET && !command->count;

	if (command->action > RANGE_EVICT)
		return -EINVAL;
	for (size_t i = 0; i < command->count; i++) {
		const struct range *range = &command->ranges[i];

		if (range->io_class >= CLASS_COUNT || (range->flags & ~RANGE_ALL_FLAGS))
			return -EINVAL;
		if (range->lba > lun_blocks || range->blocks > lun_blocks - range->lba)
			return -ERANGE;
		needs_lease |= command->action == RANGE_SET || range->io_class != CLASS_NONE;
	}
	if (command->action == RANGE_EVICT || command->owner == RANGE_OWNER_PERMANENT)
		return 0;
	return command->lease_ms > RANGE_MAX_LEASE_MS || (needs_lease && !command->lease_ms)
		       ? -EINVAL
		       : 0;
}

int range_table_apply(struct range_table *table, const struct range_command *command,
		      uint64_t lun_blocks, uint64_t now_ns)
{
	int result = check(command, lun_blocks);

	if (result || command->action == RANGE_EVICT)
		return result;
	if (command->owner == RANGE_OWNER_PERMANENT)
		return change_list(&table->permanent, command, RANGE_MAX_PERMANENT);
	expire(table, now_ns);
	return change_lease(table, command, now_ns);
}

static void consult(const struct range_list *list, uint64_t lba, bool write,
		    struct range_match *match)
{
	size_t low = 0, high = list->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (end_of(&list->ranges[middle]) <= lba)
			low = middle + 1;
		else
			high = middle;
	}
	if (low == list->count)
		return;

	const struct range *range = &list->ranges[low];

	if (range->lba > lba || (write && (range->flags & RANGE_READS_ONLY)))
		return;
	match->log |= range->flags & RANGE_LOG;
	if (range->io_class == CLASS_SEQUENTIAL || (range->flags & RANGE_SCANNED))
		match->scanned = true;
	if (range->io_class != CLASS_SEQUENTIAL &&
	    (!match->io_class || range->io_class < match->io_class))
		match->io_class = range->io_class;
}

struct range_match range_table_find(struct range_table *table, uint64_t lba, bool write,
				    uint64_t now_ns)
{
	struct range_match match = { 0 };

	expire(table, now_ns);
	for (size_t i = 0; i < table->lease_count; i++)
		consult(&table->leases[i].list, lba, write, &match);
	if (!match.io_class && !match.scanned)
		consult(&table->permanent, lba, write, &match);
	if (!match.io_class && match.scanned)
		return (struct range_match){ .io_class = CLASS_SEQUENTIAL, .log = match.log };
	return match;
}

const struct range *range_table_permanent(const struct range_table *table, size_t *count)
{
	*count = table->permanent.count;
	return table->permanent.ranges;
}

size_t range_table_leased_count(struct range_table *table, uint64_t now_ns)
{
	expire(table, now_ns);
	return table->leased_ranges;
}

unsigned int range_table_log_owners(struct range_table *table, uint64_t now_ns)
{
	unsigned int owners = table->permanent.has_log;

	expire(table, now_ns);
	for (size_t i = 0; i < table->lease_count; i++)
		owners += table->leases[i].list.has_log;
	return owners;
}

struct range_table *range_table_create(void)
{
	return calloc(1, sizeof(struct range_table));
}

void range_table_destroy(struct range_table *table)
{
	if (!table)
		return;
	for (size_t i = 0; i < table->lease_count; i++)
		free(table->leases[i].list.ranges);
	free(table->permanent.ranges);
	free(table);
}
