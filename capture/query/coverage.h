/* The parts of a query's span that its streams' notes, rather than their chunks, show as missing.
 */
#pragma once

#include "capture/query/context.h"

/* Adds them to the query's gaps. */
void coverage_add_gaps(struct query_context *query);
/* Names the cases that were left out and may hold packets that have expired. */
void coverage_warn_of_cases(const struct query_context *query, json_t *warnings);
