/* One report from many: what each monitor said, who was asked and why, and who is missing. */
#include "capture/cluster/fanout.h"
#include "common/macros.h"
#include "common/units.h"

static const struct {
	const char *key;
	const char *sentence;
} reasons[ROUTE_REASONS] = {
	[ROUTE_NO_PACKETS] = { "no_packets", "passed over, with no packets in that time" },
	[ROUTE_RULED_OUT_BY_GROUP] = { "ruled_out_by_group", "passed over by a group's summary" },
	[ROUTE_RULED_OUT] = { "ruled_out", "passed over by the index" },
	[ROUTE_MAY_MATCH] = { "may_match", "asked, for a possible match" },
	[ROUTE_UNSUMMARISED] = { "unsummarised", "asked, for time not yet summarised" },
	[ROUTE_NOT_IN_INDEX] = { "not_in_index", "asked, for summaries that no index node has" },
	[ROUTE_NOT_RUNNING] = { "not_running", "asked, having stopped or fallen silent" },
};

static void append(json_t *report, const char *list, json_t *value)
{
	json_array_append_new(json_object_get(report, list), value);
}

static void add_lines(json_t *report, const char *list, const json_t *part, const char *monitor)
{
	json_t *line;
	size_t index;

	json_array_foreach(json_object_get(part, list), index, line)
		if (json_is_string(line))
			append(report, list,
			       json_sprintf("%s: %s", monitor, json_string_value(line)));
}

/* `seen` has the rows of the report's list by their entries. */
static void add_seen(json_t *report, json_t *seen, const json_t *part, const char *monitor)
{
	json_t *row;
	size_t index;

	json_array_foreach(json_object_get(json_object_get(part, "list"), "seen"), index, row) {
		const char *entry = json_string_value(json_object_get(row, "entry")) ?: "";
		json_t *sum = json_object_get(seen, entry);

		if (!sum) {
			sum = json_pack("{ss si s[]}", "entry", entry, "packets", 0, "monitors");
			if (json_object_set_new(seen, entry, sum))
				continue;
			append(json_object_get(report, "list"), "seen", json_incref(sum));
		}
		json_integer_set(
			json_object_get(sum, "packets"),
			(json_int_t)((uint64_t)json_integer_value(json_object_get(sum, "packets")) +
				     json_integer_value(json_object_get(row, "packets"))));
		append(sum, "monitors", json_string(monitor));
	}
}

static void add_part(json_t *report, json_t *seen, json_t *part, const char *monitor)
{
	const char *key;
	json_t *value;
	size_t index;

	if (!json_is_true(json_object_get(part, "complete")))
		json_object_set_new(report, "complete", json_false());
	json_array_foreach(json_object_get(part, "gaps"), index, value) {
		json_t *gap = json_copy(value);

		json_object_set_new(gap, "monitor", json_string(monitor));
		append(report, "gaps", gap);
	}
	add_seen(report, seen, part, monitor);
	add_lines(report, "warnings", part, monitor);
	add_lines(report, "plan", part, monitor);
	json_object_foreach(part, key, value) {
		const json_t *sum = json_object_get(report, key);

		if (json_is_integer(value) && (!sum || json_is_integer(sum)))
			json_object_set_new(
				report, key,
				json_integer((json_int_t)((uint64_t)json_integer_value(sum) +
							  json_integer_value(value))));
	}
}

static void add_missing(json_t *report, const struct call *call)
{
	const char *reason = call->failure.message;
	struct units_text after = units_time(call->packet.time);
	struct error warning;

	if (call->packet_count)
		error_set(&warning, 0, "monitor %s is missing from %s on: %s", call->name->node,
			  after.text, reason);
	else
		error_set(&warning, 0, "monitor %s is missing: %s", call->name->node, reason);
	json_object_set_new(report, "complete", json_false());
	append(report, "warnings", json_of_message(warning.message));
	append(json_object_get(report, "monitors"), "missing",
	       json_pack("{ss so so}", "monitor", call->name->node, "reason",
			 json_of_message(reason), "from",
			 json_of_message(call->packet_count ? after.text : "")));
}

static void add_route(json_t *report, const struct cluster_route *route)
{
	json_t *monitors = json_object_get(report, "monitors");
	size_t counts[ROUTE_REASONS] = { 0 };
	bool rebuilding = false;

	for (size_t i = 0; i < route->roster.count; i++) {
		const struct member *member = &route->roster.members[i];

		counts[route->stops[i].reason]++;
		rebuilding |= member->state == MEMBER_RUNNING &&
			      member->heartbeat.flags & HEARTBEAT_REBUILDING;
		if (route_asks(route, i))
			append(monitors, "asked", json_string(member->name.node));
		if (route->stops[i].lookups)
			append(monitors, "index_nodes", json_string(member->name.node));
	}
	append(report, "plan",
	       json_sprintf("monitors: %zu known, %zu consulted as index nodes",
			    route->roster.count,
			    json_array_size(json_object_get(monitors, "index_nodes"))));
	for (int reason = 0; reason < ROUTE_REASONS; reason++) {
		json_object_set_new(json_object_get(monitors, "reasons"), reasons[reason].key,
				    json_integer((json_int_t)counts[reason]));
		if (counts[reason])
			append(report, "plan",
			       json_sprintf("monitors: %zu %s", counts[reason],
					    reasons[reason].sentence));
	}
	json_object_set_new(monitors, "rebuilding", json_boolean(rebuilding));
	if (!rebuilding)
		return;
	json_object_set_new(report, "complete", json_false());
	append(report, "warnings",
	       json_string(
		       "NATS has just lost its list of monitors, and some may not be back on it yet; ask again in a few seconds"));
}

/* A monitor that is asked says this itself. */
static void add_overwritten(json_t *report, const struct fanout *fanout)
{
	const struct cluster_route *route = &fanout->route;
	int64_t latest = INT64_MIN;
	size_t count = 0;

	for (size_t i = 0; i < route->roster.count; i++) {
		int64_t time = route->roster.members[i].heartbeat.expired_time;

		if (!route_asks(route, i) && time >= MAX(fanout->first, 0)) {
			latest = MAX(latest, time);
			count++;
		}
	}
	if (count)
		append(report, "warnings",
		       json_sprintf(
			       "%zu of the monitors that were not asked overwrote packets from as late as %s",
			       count, units_time(latest).text));
}

/* Likewise. No summary covers the time before a stream began, or what a cutoff left out. */
static void add_unheard(json_t *report, const struct fanout *fanout)
{
	const struct cluster_route *route = &fanout->route;
	size_t cutting = 0;

	for (size_t i = 0; i < route->roster.count; i++) {
		const struct member *member = &route->roster.members[i];
		int64_t heard_from = member->heartbeat.heard_from * (int64_t)NS_PER_SECOND;

		if (route_asks(route, i))
			continue;
		cutting += (member->heartbeat.flags & HEARTBEAT_CUTS_FLOWS) != 0;
		if (MAX(fanout->first, 0) < heard_from &&
		    (fanout->first > 0 || fanout->last < heard_from))
			append(report, "gaps",
			       json_pack("{ss ss so so sn ss}", "stream", "*", "cause",
					 "not-recorded", "from",
					 json_of_time(MAX(fanout->first, 0)), "to",
					 json_of_time(MIN(fanout->last, heard_from)), "packets",
					 "monitor", member->name.node));
	}
	if (cutting)
		append(report, "warnings",
		       json_sprintf(
			       "%zu of the monitors that were not asked keep only the start of long flows",
			       cutting));
}

json_t *fanout_report(const struct fanout *fanout)
{
	json_t *report = json_pack("{sb s[] s[] s[] si si s{sI s[] s[] s[] s{}}}", "complete", true,
				   "gaps", "warnings", "plan", "bytes_read", 0, "archive_bytes", 0,
				   "monitors", "known", (json_int_t)fanout->route.roster.count,
				   "asked", "missing", "index_nodes", "reasons");
	json_t *seen = json_object();
	size_t without_streams = 0;

	if (fanout->list_entries)
		json_object_set_new(
			report, "list",
			json_pack("{sI s[]}", "entries", (json_int_t)fanout->list_entries, "seen"));
	add_route(report, &fanout->route);
	add_overwritten(report, fanout);
	add_unheard(report, fanout);
	for (size_t i = 0; i < fanout->call_count; i++) {
		const struct call *call = &fanout->calls[i];

		if (call->stopped && !call->result)
			append(report, "warnings",
			       json_sprintf(
				       "monitor %s did not report its gaps when the query was ended early",
				       call->name->node));
		else if (!call->result)
			add_missing(report, call);
		else if (json_is_null(call->result))
			without_streams++;
		else
			add_part(report, seen,
				 json_object_get(call->result, "report") ?: call->result,
				 call->name->node);
	}
	json_decref(seen);
	if (fanout->streams && without_streams && without_streams == fanout->call_count)
		append(report, "warnings",
		       json_sprintf("no monitor that was asked has a stream among '%s'",
				    fanout->streams));
	return report;
}
