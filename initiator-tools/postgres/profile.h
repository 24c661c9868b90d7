/* What the rules need to know of one plan: its operators, their levels and what they read. */
#pragma once

#include "initiator-tools/postgres/registry.h"

#define PROFILE_NO_USE (-1)

struct profile_node {
	PlanState *state; /* NULL for the blocking step above a subplan that runs once */
	int use;	  /* of its table */
	/* Its caller may read a relation when it returns, without passing through another node. */
	bool interrupts_caller;
};

/* Parents come before their children. Node i is operator i. */
struct profile {
	struct profile_node *nodes;
	struct plan_operator *operators;
	int node_count, node_capacity;
	struct use *uses;
	int use_count, use_capacity;
};

/* Both allocate in the current memory context. `profile` starts zeroed. */
void profile_plan(struct profile *profile, PlanState *root);
/* Adds the tables that a bulk command names. */
void profile_command(struct profile *profile, Node *command);

/* Whether a utility command reads or writes whole tables. */
bool profile_is_bulk(const Node *command);
/* Whether a node of this kind can write temporary files and read them back. */
bool profile_may_spill(const PlanState *state);
