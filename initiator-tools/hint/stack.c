#include "initiator-tools/hint/stack.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "initiator-tools/hint/table.h"

#define UNKNOWN_PLACE ", so a file's place on the LUN cannot be known"

/* The walk down from the top. A device may be under several others, and is taken once. */
struct search {
	struct stack *stack;
	dev_t *seen;
	size_t seen_count;
	int result;
};

static void *grow(struct search *search, void *items, size_t count, size_t size)
{
	void *grown = reallocarray(items, count + 1, size);

	if (!grown)
		search->result = -ENOMEM;
	return grown;
}

static bool is_new(struct search *search, dev_t device)
{
	for (size_t i = 0; i < search->seen_count; i++)
		if (search->seen[i] == device)
			return false;

	dev_t *seen = grow(search, search->seen, search->seen_count, sizeof(*seen));

	if (!seen)
		return false;
	search->seen = seen;
	seen[search->seen_count++] = device;
	return true;
}

/* To the last member. */
static void add_path(void *context, const struct disk *disk)
{
	struct search *search = context;
	struct stack_member *member = &search->stack->members[search->stack->member_count - 1];
	struct disk *paths = grow(search, member->paths, member->path_count, sizeof(*paths));

	if (!paths)
		return;
	member->paths = paths;
	paths[member->path_count++] = *disk;
}

static void add_member(struct search *search, const struct disk *disk)
{
	struct stack *stack = search->stack;
	struct stack_member *members =
		grow(search, stack->members, stack->member_count, sizeof(*members));

	if (!members)
		return;
	stack->members = members;
	members[stack->member_count++] = (struct stack_member){ .disk = *disk };
	if (!disk_each_lower(disk, add_path, search))
		add_path(search, disk);
}

/* The highest layer's reason is the one that its user knows by name. */
static struct error *if_unset(struct error *reason)
{
	return *reason->message ? NULL : reason;
}

/* Parity is computed in a cache of stripes, which is written with requests of its own. */
static void note_raid_level(struct stack *stack, const struct disk *disk, const char *level)
{
	if (strncmp(level, "raid", 4) == 0 && level[4] >= '4' && level[4] <= '6')
		error_set(if_unset(&stack->drops_hints), 0,
			  "%s is RAID %c, which drops the hints of all writes and of some reads",
			  disk->name, level[4]);
}

/* multipathd's devices are known by their UUID, so that they need no published table. */
static bool is_multipath(const struct disk *disk, const char *table)
{
	char uuid[8];

	if (table)
		return strstr(table, " multipath ");
	disk_read_text(disk, "dm/uuid", uuid, sizeof(uuid));
	return strncmp(uuid, "mpath-", 6) == 0;
}

static void add_table(struct stack *stack, const struct disk *disk, const char *table)
{
	const char *raid = table ? strstr(table, " raid ") : NULL;
	struct error error;

	if (raid)
		note_raid_level(stack, disk, raid + strlen(" raid "));
	if (!table)
		error_set(if_unset(&stack->unplaceable), 0,
			  "only root can see how %s is laid out; as root, run: dss-hint setup %s",
			  disk->name, disk->name);
	else if (layout_add_table(&stack->layout, disk->whole, table, &error))
		error_set(if_unset(&stack->unplaceable), 0, "%s %s" UNKNOWN_PLACE, disk->name,
			  error.message);
	else if (!geteuid() && !table_is_published(disk, table))
		error_set(
			if_unset(&stack->unpublished), 0,
			"other users cannot see how %s is laid out now, so run: dss-hint setup %s",
			disk->name, stack->top.name);
}

/* md, bcache and the like. */
static void add_opaque_layer(struct stack *stack, const struct disk *disk)
{
	char level[16];

	disk_read_text(disk, "md/level", level, sizeof(level));
	note_raid_level(stack, disk, level);
	error_set(if_unset(&stack->unplaceable), 0, "%s is %s" UNKNOWN_PLACE, disk->name,
		  *level ? "an md array" : "built on other disks in a way of its own");
}

static void add_device(void *context, const struct disk *disk)
{
	struct search *search = context;
	struct stack *stack = search->stack;
	char *table = NULL;

	if (disk->device != disk->whole && is_new(search, disk->device) &&
	    layout_add_linear(&stack->layout, disk->device, disk->length,
			      (struct layout_leg){ disk->whole, disk->start }))
		search->result = -ENOMEM;
	if (!is_new(search, disk->whole))
		return;
	if (disk_is_mapped(disk) && table_read(disk, &table))
		table = NULL;
	if (!disk_each_lower(disk, NULL, NULL) || is_multipath(disk, table)) {
		add_member(search, disk);
	} else {
		if (disk_is_mapped(disk))
			add_table(stack, disk, table);
		else
			add_opaque_layer(stack, disk);
		disk_each_lower(disk, add_device, search);
	}
	free(table);
}

/* A published table is behind the kernel's until udev has run. */
static void check_legs(const struct search *search)
{
	struct stack *stack = search->stack;

	for (size_t leg = 0; leg < stack->layout.leg_count; leg++) {
		bool seen = false;

		for (size_t i = 0; i < search->seen_count; i++)
			seen |= search->seen[i] == stack->layout.legs[leg].device;
		if (!seen)
			error_set(
				if_unset(&stack->unplaceable), 0,
				"the layout of %s has changed; if this lasts, as root, run: dss-hint setup %s",
				stack->top.name, stack->top.name);
	}
}

int stack_find(dev_t device, struct stack *stack)
{
	struct search search = { .stack = stack };

	memset(stack, 0, sizeof(*stack));
	search.result = disk_find(device, &stack->top);
	if (search.result)
		return search.result;
	add_device(&search, &stack->top);
	check_legs(&search);
	free(search.seen);
	return search.result;
}

void stack_free(struct stack *stack)
{
	for (size_t i = 0; i < stack->member_count; i++)
		free(stack->members[i].paths);
	free(stack->members);
	layout_free(&stack->layout);
	memset(stack, 0, sizeof(*stack));
}

static bool same_member(const struct stack_member *a, const struct stack_member *b)
{
	if (a->disk.whole != b->disk.whole || a->path_count != b->path_count)
		return false;
	for (size_t i = 0; i < a->path_count; i++)
		if (strcmp(a->paths[i].folder, b->paths[i].folder) != 0)
			return false;
	return true;
}

bool stack_equal(const struct stack *a, const struct stack *b)
{
	if (a->member_count != b->member_count || !layout_equal(&a->layout, &b->layout) ||
	    strcmp(a->unplaceable.message, b->unplaceable.message) != 0)
		return false;
	for (size_t i = 0; i < a->member_count; i++)
		if (!same_member(&a->members[i], &b->members[i]))
			return false;
	return true;
}

void stack_check_request_route(const struct stack *stack, struct hint_route *route)
{
	*route = (struct hint_route){ .works = true };
	for (size_t i = 0; i < stack->member_count; i++)
		for (size_t n = 0; n < stack->members[i].path_count && route->works; n++)
			disk_check_request_route(&stack->members[i].paths[n], &stack->top, route);
	route->partly = route->works && *stack->drops_hints.message;
	if (route->partly)
		route->why = stack->drops_hints;
}

bool stack_member_seems_ours(const struct stack_member *member)
{
	for (size_t i = 0; i < member->path_count; i++)
		if (disk_seems_ours(&member->paths[i]))
			return true;
	return false;
}
