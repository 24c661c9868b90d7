#include "capture/cluster/route.h"

#include <errno.h>

#include "capture/cluster/index_node.h"
#include "common/macros.h"

/* Fits NATS's default limit on a message, beside the longest expression. */
#define MOST_RUNS_IN_LOOKUP 32768
#define LOOKUP_WAIT_MS (INDEX_NODE_TIMEOUT_MS + 2000)
#define CANCEL_POLL_MS 100

/* A run in the time of the query. Its monitor is asked unless the index rules it out. */
struct open_run {
	struct run_name run;
	size_t member;
	enum run_verdict verdict;
};

/* What is put to one index node. */
struct lookup_batch {
	struct array candidates; /* indices among the router's */
	natsSubscription *inbox;
};

struct router {
	struct cluster_route *route;
	struct nats_link *link;
	const struct archive_query *query;
	struct lookup lookup;
	struct array candidates;
};

static bool overlaps(const struct router *router, int64_t min_time, int64_t max_time)
{
	return min_time <= router->lookup.last && max_time >= router->lookup.first;
}

static bool lacks_older_runs(const struct router *router, const struct member *member)
{
	return !member->has_all_runs && overlaps(router, member->heartbeat.manifest_min_time,
						 member->heartbeat.manifest_max_time);
}

static enum route_reason reason_from_heartbeat(const struct router *router,
					       const struct member *member)
{
	if (member->state != MEMBER_RUNNING)
		return ROUTE_NOT_RUNNING;
	if (router->query->no_index)
		return ROUTE_MAY_MATCH;
	if (router->lookup.last >= member->heartbeat.open_from)
		return ROUTE_UNSUMMARISED;
	return ROUTE_NO_PACKETS;
}

static int gather_candidates(struct router *router, size_t index)
{
	const struct member *member = &router->route->roster.members[index];
	enum route_reason *reason = &router->route->stops[index].reason;
	const struct summary_run *runs = member->runs.data;

	if (lacks_older_runs(router, member))
		*reason = ROUTE_NOT_IN_INDEX;
	for (size_t i = 0; i < ARRAY_COUNT(&member->runs, struct summary_run); i++) {
		struct open_run candidate = { { runs[i].digest, runs[i].interval, 0 },
					      index,
					      RUN_UNKNOWN };

		if (route_asks(router->route, index) ||
		    !overlaps(router, runs[i].min_time, runs[i].max_time))
			continue;
		*reason = candidate.run.digest ? ROUTE_RULED_OUT_BY_GROUP : ROUTE_NOT_IN_INDEX;
		if (!array_append(&router->candidates, &candidate, sizeof(candidate)))
			return -ENOMEM;
	}
	return 0;
}

static bool is_open(const struct router *router, const struct open_run *candidate)
{
	return candidate->verdict != RUN_NO_MATCH && !route_asks(router->route, candidate->member);
}

static int share_out(struct router *router, struct lookup_batch *batches)
{
	const struct roster *roster = &router->route->roster;
	struct open_run *candidates = router->candidates.data;

	for (size_t i = 0; i < ARRAY_COUNT(&router->candidates, struct open_run); i++) {
		const char *group = roster->members[candidates[i].member].name.group;
		const struct member *node;
		struct array *share;

		if (!is_open(router, &candidates[i]))
			continue;
		candidates[i].verdict = RUN_UNKNOWN;
		node = roster_index_node(roster,
					 router->lookup.level == INDEX_GROUPS ? NULL : group,
					 candidates[i].run.interval);
		share = &batches[node - roster->members].candidates;
		if (ARRAY_COUNT(share, size_t) < MOST_RUNS_IN_LOOKUP &&
		    !array_append(share, &i, sizeof(i)))
			return -ENOMEM;
	}
	return 0;
}

static struct open_run *batch_candidate(const struct router *router,
					const struct lookup_batch *batch, size_t index)
{
	return (struct open_run *)router->candidates.data +
	       ((const size_t *)batch->candidates.data)[index];
}

/* A lookup that fails leaves its runs unknown, which costs only a visit to their monitors. */
static void send_lookup(struct router *router, struct lookup_batch *batch, size_t node)
{
	const char *expression = router->query->expression ?: "";
	size_t count = ARRAY_COUNT(&batch->candidates, size_t);
	struct run_name *runs = count ? calloc(count, sizeof(*runs)) : NULL;
	struct message message = { .kind = MESSAGE_LOOKUP,
				   .lookup = router->lookup,
				   .items = runs,
				   .count = count,
				   .tail = expression,
				   .tail_length = strlen(expression) };

	if (!runs)
		return;
	for (size_t i = 0; i < count; i++)
		runs[i] = batch_candidate(router, batch, i)->run;
	if (!link_listen(router->link, NULL, &batch->inbox, NULL))
		link_send(router->link,
			  subject_of_monitor("lookup", &router->route->roster.members[node].name)
				  .text,
			  natsSubscription_GetSubject(batch->inbox), &message, NULL);
	router->route->stops[node].lookups++;
	free(runs);
}

static int take_verdicts(struct router *router, const struct lookup_batch *batch, int64_t deadline)
{
	const struct archive_cancel *cancel = &router->query->cancel;
	size_t count = ARRAY_COUNT(&batch->candidates, size_t);
	struct delivery delivery = { 0 };
	int result;

	do {
		if (cancel->requested && cancel->requested(cancel->context))
			return -ECANCELED;
		result = link_receive(batch->inbox, link_clock_ms() < deadline ? CANCEL_POLL_MS : 0,
				      MESSAGE_VERDICTS, &delivery);
	} while (result == -ETIMEDOUT && link_clock_ms() < deadline);
	if (!result && delivery.message.count == count)
		for (size_t i = 0; i < count; i++)
			batch_candidate(router, batch, i)->verdict =
				((const uint8_t *)delivery.message.items)[i];
	delivery_release(&delivery);
	return 0;
}

/* Asks all the index nodes of one level at once. */
static int look_up(struct router *router, enum index_level level)
{
	size_t count = router->route->roster.count;
	struct lookup_batch *batches = calloc(count, sizeof(*batches));
	int64_t deadline = link_clock_ms() + LOOKUP_WAIT_MS;
	int result;

	if (!batches)
		return -ENOMEM;
	router->lookup.level = level;
	result = share_out(router, batches);
	for (size_t i = 0; i < count && !result; i++)
		send_lookup(router, &batches[i], i);
	for (size_t i = 0; i < count; i++) {
		if (!result && batches[i].inbox)
			result = take_verdicts(router, &batches[i], deadline);
		link_unlisten(router->link, batches[i].inbox);
		array_free(&batches[i].candidates);
	}
	free(batches);
	return result;
}

/* Moves on the monitors that still have a candidate, by whether it is a "maybe" or an "unknown". */
static void conclude(struct router *router, enum route_reason maybe, enum route_reason unknown)
{
	const struct open_run *candidates = router->candidates.data;

	for (size_t i = 0; i < ARRAY_COUNT(&router->candidates, struct open_run); i++)
		if (is_open(router, &candidates[i]))
			router->route->stops[candidates[i].member].reason =
				candidates[i].verdict == RUN_MAYBE ? maybe : unknown;
}

static bool has_many_groups(const struct roster *roster)
{
	for (size_t i = 1; i < roster->count; i++)
		if (strcmp(roster->members[i].name.group, roster->members[0].name.group) != 0)
			return true;
	return false;
}

static int consult_index(struct router *router)
{
	const struct roster *roster = &router->route->roster;
	int result = 0;

	for (size_t i = 0; i < roster->count && !result; i++)
		if (!route_asks(router->route, i))
			result = gather_candidates(router, i);
	if (!result && has_many_groups(roster))
		result = look_up(router, INDEX_GROUPS);
	conclude(router, ROUTE_RULED_OUT, ROUTE_RULED_OUT);
	result = result ?: look_up(router, INDEX_MONITORS);
	conclude(router, ROUTE_MAY_MATCH, ROUTE_NOT_IN_INDEX);
	return result;
}

int route_plan(struct cluster_route *route, struct nats_link *link,
	       const struct archive_query *query, int64_t first, int64_t last, struct error *error)
{
	struct router router = { route, link, query, { first, last, 0, 0 }, { 0 } };
	const struct monitor_name all = { "*", "*" };
	bool needs_manifests = false;
	int result;

	*route = (struct cluster_route){ 0 };
	result = roster_read(link, &all, &route->roster, error);
	if (result)
		return result;
	route->stops = calloc(route->roster.count, sizeof(*route->stops));
	if (!route->stops)
		return error_set(error, -ENOMEM, "out of memory for the list of monitors");
	for (size_t i = 0; i < route->roster.count; i++) {
		route->stops[i].reason = reason_from_heartbeat(&router, &route->roster.members[i]);
		needs_manifests |= !route_asks(route, i) &&
				   lacks_older_runs(&router, &route->roster.members[i]);
	}
	/* A monitor whose manifest cannot be read is asked. */
	if (needs_manifests)
		roster_read_manifests(link, &all, &route->roster, NULL);
	result = consult_index(&router);
	array_free(&router.candidates);
	return result ? error_set(error, result, "cannot ask the index: %s", strerror(-result)) : 0;
}

void route_free(struct cluster_route *route)
{
	roster_free(&route->roster);
	free(route->stops);
	route->stops = NULL;
}
