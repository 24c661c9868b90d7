/*
 * The statements that this back end has begun and not ended: nested ones and open cursors too.
 *
 * A statement is in the registry for as long as its memory context lives. PostgreSQL deletes that
 * context however the statement ends, so errors and cancels need no path of their own.
 */
#pragma once

#include "initiator-tools/postgres/profile.h"

#include "lib/ilist.h"

/* How to run one plan node. */
struct node_step {
	uint8 io_class; /* CLASS_NONE if it reads no relation */
	bool interrupts_caller;
};

struct statement {
	dlist_node link;
	MemoryContextCallback on_end;
	EState *executor; /* NULL for a bulk command */
	struct profile profile;
	struct node_step *steps; /* by plan_node_id; NULL if this statement sets no hints */
	int step_count;
	bool is_long;
	bool writes; /* it changes or locks rows */
	bool spilled;
	int64 temp_blocks_before;
	uint64 ranked_at; /* which reading of the registry its classes come from */
};

/* Finds the statement that `query` runs, or registers it. */
struct statement *statement_for_query(QueryDesc *query);
/* Registers a bulk command until `memory` is deleted. */
void statement_for_command(Node *command, MemoryContext memory);

/*
 * Brings the steps' classes up to date with other back ends, whose statements are looked at no
 * more than ten times a second unless `exact`. Returns whether it recomputed them.
 */
bool statement_classify(struct statement *statement, bool exact);
