/* Pruning: whether none, some or all of a set of packets match, from the index's synopsis of it. */
#pragma once

#include "capture/expression/expression.h"
#include "capture/index/tree.h"

/* In this order, so that AND is a minimum and OR a maximum. */
enum verdict {
	NONE_MATCH,
	SOME_MAY_MATCH,
	ALL_MATCH
};

struct synopsis {
	int64_t min_time;
	int64_t max_time;
	const struct ranges *ranges;  /* or NULL */
	const struct tree_path *path; /* or NULL */
	unsigned int known;	      /* the parts of the path that hold */
};

enum verdict prune(const struct expression *expression, const struct synopsis *synopsis);

/* Of values from min to max, against low to high. All bounds are inclusive. */
enum verdict prune_interval(int64_t min, int64_t max, int64_t low, int64_t high);

/* Narrows a node's times to the minute of a branch, if that is known. */
struct synopsis synopsis_of_branch(const struct totals *node, const struct tree_path *path,
				   unsigned int known);

/* Whether paths in the index tree can rule packets out, and whether they can decide them all. */
bool paths_help(const struct expression *expression);
bool paths_decide(const struct expression *expression);
