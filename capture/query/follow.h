/* Following flows: what listing them and testing them for names have in common. */
#pragma once

#include "capture/flows/tracker.h"
#include "capture/query/context.h"

#define DEFAULT_OPEN_FLOWS (1U << 18)

/*
 * Shows the observer the flows of the query's packets, and returns its failure as it is. Flows that
 * have a packet which matches `marker`, if that is not NULL, are marked, and have all their
 * fragments.
 */
int query_track_flows(struct query_context *query, const struct flow_observer *observer,
		      const struct expression *marker, struct error *error);

/*
 * Finds the flows for each test of the query's expression that follows flows. A first pass reads
 * the chunks that the index names for the tests, and notes the tuples there. A second reads all the
 * packets of those tuples, which tells their flows apart and settles which carry what. Between
 * the two, it goes back in time with bounded effort, for flows that were named long before.
 */
int query_resolve_flows(struct query_context *query, struct error *error);
