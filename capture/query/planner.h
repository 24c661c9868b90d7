/* What the parts of the planner share. */
#pragma once

#include "capture/query/plan.h"

enum plan_kind {
	PLAN_KEY,
	PLAN_AND,
	PLAN_OR /* without children, it rules out everything */
};

struct plan {
	enum plan_kind kind;
	uint32_t number; /* of a key */
	struct key key;
	struct plan *children;
	struct plan *sibling;
	uint32_t key_count; /* this and the next at the root */
	uint32_t vital_kinds;
	char label[]; /* if it has one, that is printed in place of its children */
};

/* Running out of memory gives NULL, which rules nothing out, and is remembered. */
struct planner {
	bool for_summaries;
	bool in_bulk; /* keys are too many to be labelled or put in order */
	bool failed;
	uint32_t key_count;
	uint32_t vital_kinds;
};

/* plan.c */
struct plan *planner_step(struct planner *planner, enum plan_kind kind, const char *label);
struct plan *planner_key(struct planner *planner, enum key_kind kind, uint64_t hash,
			 const char *first, const char *second);
/* Joins two plans, of which either may be NULL for "no term yet". */
struct plan *planner_join(struct planner *planner, enum plan_kind kind, struct plan *sum,
			  struct plan *term);
int planner_finish(const struct planner *planner, struct plan *made, struct plan **plan);
struct plan *plan_net(struct planner *planner, struct address address, unsigned int length);

/* plan_flows.c */
struct plan *plan_flow_test(struct planner *planner, const struct expression *leaf);
