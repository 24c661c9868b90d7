#include "capture/cluster/route.h"

#include <errno.h>

#include "capture/cluster/index_node.h"
#include "common/macros.h"

/* Fits NATS's default limit on a message, beside the longest expression. */
#define MOST_RUNS_IN_LOOKUP 32768
#define LOOKUP_WAIT_MS (INDEX_NODE_PATIENCE_MS + 2000)
#define CANCEL_POLL_MS 100

/* A run that stands between a monitor and being passed over. */
struct doubt {
	struct run_name run;
	size_t member;
	enum ruling ruling;
};

/* What is put to one index node. */
struct errand {
	struct array doubts; /* indices among the planner's */
	natsSubscription *inbox;
};

struct planner {
	struct route *route;
	struct link *link;
	const struct archive_query *query;
	struct lookup lookup;
	struct array doubts;
};

static bool overlaps(const struct planner *planner, int64_t min_time, int64_t max_time)
{
	return min_time <= planner->lookup.last && max_time >= planner->lookup.first;
}

static bool lacks_older_runs(const struct planner *planner, const struct member *member)
{
	return !member->has_all_runs &&
	       overlaps(planner, member->beat.ledger_min_time, member->beat.ledger_max_time);
}

static enum route_reason judge_by_beat(const struct planner *planner, const struct member *member)
{
	if (member->state != MEMBER_RUNNING)
		return ROUTE_NOT_RUNNING;
	if (planner->query->no_index)
		return ROUTE_MAY_MATCH;
	if (planner->lookup.last >= member->beat.open_from)
		return ROUTE_UNSUMMARISED;
	return ROUTE_NO_PACKETS;
}

static int gather_doubts(struct planner *planner, size_t index)
{
	const struct member *member = &planner->route->roster.members[index];
	enum route_reason *reason = &planner->route->stops[index].reason;
	const struct run *runs = member->runs.data;

	if (lacks_older_runs(planner, member))
		*reason = ROUTE_NOT_IN_INDEX;
	for (size_t i = 0; i < ARRAY_COUNT(&member->runs, struct run); i++) {
		struct doubt doubt = { { runs[i].digest, runs[i].interval, 0 },
				       index,
				       RULING_UNKNOWN };

		if (route_asks(planner->route, index) ||
		    !overlaps(planner, runs[i].min_time, runs[i].max_time))
			continue;
		*reason = doubt.run.digest ? ROUTE_RULED_OUT_BY_GROUP : ROUTE_NOT_IN_INDEX;
		if (!array_append(&planner->doubts, &doubt, sizeof(doubt)))
			return -ENOMEM;
	}
	return 0;
}

static bool is_open(const struct planner *planner, const struct doubt *doubt)
{
	return doubt->ruling != RULING_NO_MATCH && !route_asks(planner->route, doubt->member);
}

static int share_out(struct planner *planner, struct errand *errands)
{
	const struct roster *roster = &planner->route->roster;
	struct doubt *doubts = planner->doubts.data;

	for (size_t i = 0; i < ARRAY_COUNT(&planner->doubts, struct doubt); i++) {
		const char *group = roster->members[doubts[i].member].name.group;
		const struct member *node;
		struct array *share;

		if (!is_open(planner, &doubts[i]))
			continue;
		doubts[i].ruling = RULING_UNKNOWN;
		node = roster_index_node(roster,
					 planner->lookup.level == INDEX_GROUPS ? NULL : group,
					 doubts[i].run.interval);
		share = &errands[node - roster->members].doubts;
		if (ARRAY_COUNT(share, size_t) < MOST_RUNS_IN_LOOKUP &&
		    !array_append(share, &i, sizeof(i)))
			return -ENOMEM;
	}
	return 0;
}

static struct doubt *errand_doubt(const struct planner *planner, const struct errand *errand,
				  size_t index)
{
	return (struct doubt *)planner->doubts.data + ((const size_t *)errand->doubts.data)[index];
}

/* A lookup that fails leaves its runs unknown, which costs only a visit to their monitors. */
static void send_lookup(struct planner *planner, struct errand *errand, size_t node)
{
	const char *expression = planner->query->expression ?: "";
	size_t count = ARRAY_COUNT(&errand->doubts, size_t);
	struct run_name *runs = count ? calloc(count, sizeof(*runs)) : NULL;
	struct message message = { .kind = MESSAGE_LOOKUP,
				   .lookup = planner->lookup,
				   .items = runs,
				   .count = count,
				   .tail = expression,
				   .tail_length = strlen(expression) };

	if (!runs)
		return;
	for (size_t i = 0; i < count; i++)
		runs[i] = errand_doubt(planner, errand, i)->run;
	if (!link_listen(planner->link, NULL, &errand->inbox, NULL))
		link_send(planner->link,
			  subject_of_monitor("lookup", &planner->route->roster.members[node].name)
				  .text,
			  natsSubscription_GetSubject(errand->inbox), &message, NULL);
	planner->route->stops[node].lookups++;
	free(runs);
}

static int take_rulings(struct planner *planner, const struct errand *errand, int64_t deadline)
{
	const struct archive_cancel *cancel = &planner->query->cancel;
	size_t count = ARRAY_COUNT(&errand->doubts, size_t);
	struct delivery delivery = { 0 };
	int result;

	do {
		if (cancel->requested && cancel->requested(cancel->context))
			return -ECANCELED;
		result =
			link_receive(errand->inbox, link_clock_ms() < deadline ? CANCEL_POLL_MS : 0,
				     MESSAGE_RULINGS, &delivery);
	} while (result == -ETIMEDOUT && link_clock_ms() < deadline);
	if (!result && delivery.message.count == count)
		for (size_t i = 0; i < count; i++)
			errand_doubt(planner, errand, i)->ruling =
				((const uint8_t *)delivery.message.items)[i];
	delivery_release(&delivery);
	return 0;
}

/* Asks all the index nodes of one level at once. */
static int look_up(struct planner *planner, enum index_level level)
{
	size_t count = planner->route->roster.count;
	struct errand *errands = calloc(count, sizeof(*errands));
	int64_t deadline = link_clock_ms() + LOOKUP_WAIT_MS;
	int result;

	if (!errands)
		return -ENOMEM;
	planner->lookup.level = level;
	result = share_out(planner, errands);
	for (size_t i = 0; i < count && !result; i++)
		send_lookup(planner, &errands[i], i);
	for (size_t i = 0; i < count; i++) {
		if (!result && errands[i].inbox)
			result = take_rulings(planner, &errands[i], deadline);
		link_unlisten(planner->link, errands[i].inbox);
		array_free(&errands[i].doubts);
	}
	free(errands);
	return result;
}

/* Moves on the monitors that still have a doubt, by whether it is a "maybe" or an "unknown". */
static void conclude(struct planner *planner, enum route_reason maybe, enum route_reason unknown)
{
	const struct doubt *doubts = planner->doubts.data;

	for (size_t i = 0; i < ARRAY_COUNT(&planner->doubts, struct doubt); i++)
		if (is_open(planner, &doubts[i]))
			planner->route->stops[doubts[i].member].reason =
				doubts[i].ruling == RULING_MAYBE ? maybe : unknown;
}

static bool has_many_groups(const struct roster *roster)
{
	for (size_t i = 1; i < roster->count; i++)
		if (strcmp(roster->members[i].name.group, roster->members[0].name.group) != 0)
			return true;
	return false;
}

static int consult_index(struct planner *planner)
{
	const struct roster *roster = &planner->route->roster;
	int result = 0;

	for (size_t i = 0; i < roster->count && !result; i++)
		if (!route_asks(planner->route, i))
			result = gather_doubts(planner, i);
	if (!result && has_many_groups(roster))
		result = look_up(planner, INDEX_GROUPS);
	conclude(planner, ROUTE_RULED_OUT, ROUTE_RULED_OUT);
	result = result ?: look_up(planner, INDEX_MONITORS);
	conclude(planner, ROUTE_MAY_MATCH, ROUTE_NOT_IN_INDEX);
	return result;
}

int route_plan(struct route *route, struct link *link, const struct archive_query *query,
	       int64_t first, int64_t last, struct error *error)
{
	struct planner planner = { route, link, query, { first, last, 0, 0 }, { 0 } };
	const struct monitor_name all = { "*", "*" };
	bool needs_ledgers = false;
	int result;

	*route = (struct route){ 0 };
	result = roster_read(link, &all, &route->roster, error);
	if (result)
		return result;
	route->stops = calloc(route->roster.count, sizeof(*route->stops));
	if (!route->stops)
		return error_set(error, -ENOMEM, "out of memory for the list of monitors");
	for (size_t i = 0; i < route->roster.count; i++) {
		route->stops[i].reason = judge_by_beat(&planner, &route->roster.members[i]);
		needs_ledgers |= !route_asks(route, i) &&
				 lacks_older_runs(&planner, &route->roster.members[i]);
	}
	/* A monitor whose ledger cannot be read is asked. */
	if (needs_ledgers)
		roster_read_ledgers(link, &all, &route->roster, NULL);
	result = consult_index(&planner);
	array_free(&planner.doubts);
	return result ? error_set(error, result, "cannot ask the index: %s", strerror(-result)) : 0;
}

void route_free(struct route *route)
{
	roster_free(&route->roster);
	free(route->stops);
	route->stops = NULL;
}
