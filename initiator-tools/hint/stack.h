/*
 * What one block device is made of at one moment: the disks at the bottom, the paths to each, and
 * the layout that leads there. It asks only the kernel, and never a target.
 */
#pragma once

#include "initiator-tools/hint/disk.h"
#include "initiator-tools/hint/layout.h"

/* A whole disk at the bottom. A multipath device is one member with several paths. */
struct stack_member {
	struct disk disk;
	struct disk *paths; /* the disk itself, unless it is multipath */
	size_t path_count;
};

struct stack {
	struct disk top;
	struct stack_member *members;
	size_t member_count;
	struct layout layout;
	struct error unplaceable; /* why the layout is of no use, or empty */
	struct error unpublished; /* which table only root sees as it is, or empty */
	struct error drops_hints; /* which layer takes the hints off writes, or empty */
};

/* Free the stack whatever this returns. -ENOMEM, or another error if it is no block device. */
int stack_find(dev_t device, struct stack *stack);
void stack_free(struct stack *stack);
/* The same members, paths and layout. */
bool stack_equal(const struct stack *a, const struct stack *b);
/* Whether hints on requests get through the layers and every path. */
void stack_check_request_route(const struct stack *stack, struct hint_route *route);
/* Whether any of its paths is an iSCSI disk that seems to be ours. */
bool stack_member_seems_ours(const struct stack_member *member);
