/*
 * Decides which monitors a query must reach. One is passed over only if it runs, has summarised
 * all of the query's time, and every run of its own in that time was ruled out by an index node.
 */
#pragma once

#include "capture/cluster/roster.h"
#include "capture/query/archive.h"

enum route_reason {
	ROUTE_NO_PACKETS,	  /* passed over: it has nothing in that time */
	ROUTE_RULED_OUT_BY_GROUP, /* passed over, by level 3 alone */
	ROUTE_RULED_OUT,
	ROUTE_MAY_MATCH, /* asked, as are the rest */
	ROUTE_UNSUMMARISED,
	ROUTE_NOT_IN_INDEX,
	ROUTE_NOT_RUNNING,
	ROUTE_REASONS
};

struct route_stop {
	enum route_reason reason;
	unsigned int lookups; /* that it was sent as an index node */
};

struct cluster_route {
	struct roster roster;
	struct route_stop *stops; /* one for each member */
};

static inline bool route_asks(const struct cluster_route *route, size_t member)
{
	return route->stops[member].reason >= ROUTE_MAY_MATCH;
}

/* `first` and `last` are inclusive. Free the route even if this fails. */
int route_plan(struct cluster_route *route, struct nats_link *link,
	       const struct archive_query *query, int64_t first, int64_t last, struct error *error);
void route_free(struct cluster_route *route);
