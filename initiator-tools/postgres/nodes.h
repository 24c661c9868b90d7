/*
 * Sets the process's hint as control passes between plan nodes, by standing in front of their
 * ExecProcNode. Only nodes that read are touched, and those that may spill once one has.
 */
#pragma once

#include "initiator-tools/postgres/statement.h"

/* What nodes_leave() puts back. */
struct nodes_frame {
	struct statement *statement;
	uint8 io_class;
};

/* Brackets a call into the executor. Calls nest, and an error must leave too. */
struct nodes_frame nodes_enter(struct statement *statement);
void nodes_leave(struct nodes_frame frame);
