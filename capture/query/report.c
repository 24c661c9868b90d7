/* What an answer says about itself: its gaps, its plan and its cost. */
#include "capture/query/coverage.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

#define LONGEST_PLAN_LINE 1000

static int by_time(const void *one, const void *other)
{
	const struct gap *first = one;
	const struct gap *second = other;

	return (first->totals.min_time > second->totals.min_time) -
	       (first->totals.min_time < second->totals.min_time);
}

static json_t *describe_gaps(struct query_context *query)
{
	const struct gap *gap = query->gaps.data;
	json_t *list = json_array();

	if (query->gaps.size)
		qsort(query->gaps.data, ARRAY_COUNT(&query->gaps, *gap), sizeof(*gap), by_time);
	for (size_t left = ARRAY_COUNT(&query->gaps, *gap); left; left--, gap++)
		json_array_append_new(
			list,
			json_pack("{ss ss so so so}", "stream", gap->stream->stream.settings.name,
				  "cause", archive_gap_cause_name(gap->cause), "from",
				  json_of_time(gap->totals.min_time), "to",
				  json_of_time(gap->totals.max_time), "packets",
				  gap->totals.packets
					  ? json_integer((json_int_t)gap->totals.packets)
					  : json_null()));
	return list;
}

static void warn_about_flows(const struct query_context *query, json_t *list)
{
	if (query->unkeyed_segments[KEY_NAME])
		json_array_append_new(
			list,
			json_string(
				"part of the index has no names, so its packets were scanned; an earlier release wrote it, or the stream's keys leave names out; 'hyperion stream reindex' rebuilds it"));
	if (query->unkeyed_segments[KEY_FLOW])
		json_array_append_new(
			list,
			json_string(
				"part of the index has no Community IDs, so its packets were scanned; an earlier release wrote it, it holds a flood, or the stream's keys leave flows out; 'hyperion stream reindex' rebuilds it"));
	if (query->names_sought_from)
		json_array_append_new(
			list,
			json_sprintf(
				"names were looked for only back to %s, so a flow that was named earlier and still went on may be missing; an earlier --from finds it",
				units_time(query->names_sought_from).text));
	if (query->evicted_flows)
		json_array_append_new(
			list,
			json_sprintf(
				"too many flows were open at once, so %s quiet ones were ended early, and any that went on count as several; 'hyperion flows --open-flows' allows more than %s",
				units_count(query->evicted_flows).text,
				units_count(query->open_flows).text));
}

static void warn_about_layers(const struct query_context *query, json_t *list)
{
	if (query->missed_inner)
		json_array_append_new(
			list,
			json_string(
				"tunnelled packets were left out because the tunnel's own header fails a 'not'; put the expression in 'inner (...)' to test only what is inside"));
	if (query->may_lack_fragments)
		json_array_append_new(
			list,
			json_string(
				"the search for some datagrams' other fragments was cut short; 'fragment and host ADDRESS' finds all of a host's"));
}

static json_t *describe_list(const struct indicator_list *list)
{
	const struct list_entry *entries = list->entries.data;
	size_t count = ARRAY_COUNT(&list->entries, *entries);
	json_t *seen = json_array();

	for (size_t i = 0; i < count; i++)
		if (entries[i].packets)
			json_array_append_new(
				seen, json_pack("{so sI}", "entry", json_of_text(entries[i].text),
						"packets", (json_int_t)entries[i].packets));
	return json_pack("{sI so}", "entries", (json_int_t)count, "seen", seen);
}

static json_t *describe_warnings(const struct query_context *query)
{
	json_t *list = json_array();
	struct error warning;

	if (expression_bpf_warning(query->expression, &warning))
		json_array_append_new(list, json_string(warning.message));
	if (query->damaged_index)
		json_array_append_new(
			list,
			json_string(
				"part of the index is damaged, so its packets were scanned; 'hyperion check' rebuilds it"));
	warn_about_flows(query, list);
	warn_about_layers(query, list);
	if (query->view.unreadable)
		json_array_append_new(list,
				      json_sprintf("%u streams need a later release to read them",
						   query->view.unreadable));
	for (unsigned int i = 0; i < query->stream_count; i++) {
		const struct streamfs_stream *stream = &query->streams[i]->stream;

		if (stream->expired_time >= query->gaps_first && query_is_bounded(query))
			json_array_append_new(
				list,
				json_sprintf(
					"stream '%s' has overwritten packets from as late as %s",
					stream->settings.name,
					units_time(stream->expired_time).text));
	}
	coverage_warn_of_cases(query, list);
	return list;
}

static void add_plan_line(json_t *plan, const char *topic, const char *text)
{
	bool cut = text && strlen(text) > LONGEST_PLAN_LINE;

	json_array_append_new(plan, json_sprintf("%s: %.*s%s", topic, LONGEST_PLAN_LINE,
						 text ? text : "?", cut ? "..." : ""));
}

static void describe_keys(const struct query_context *query, json_t *plan)
{
	char *text = NULL;
	size_t length;
	FILE *file = open_memstream(&text, &length);

	if (!file)
		return;
	if (query->plan)
		plan_print(query->plan, file);
	else
		fputs("no key applies", file);
	fclose(file);
	add_plan_line(plan, "signatures", text);
	free(text);
}

static json_t *describe_plan(const struct query_context *query)
{
	json_t *plan = json_array();
	char *expression = expression_format(query->expression);

	add_plan_line(plan, "match", expression && !*expression ? "every packet" : expression);
	free(expression);
	if (query->first > query->last)
		add_plan_line(plan, "time", "none");
	else
		json_array_append_new(
			plan,
			json_sprintf("time: %s to %s",
				     query->first ? units_time(query->first).text : "the start",
				     query->last < PACKET_MAX_TIME
					     ? units_time(query->last + 1).text
					     : "the end"));
	if (query->added_fragments)
		json_array_append_new(plan,
				      json_sprintf("fragments: %s added to make datagrams whole",
						   units_count(query->added_fragments).text));
	if (query->no_index) {
		add_plan_line(plan, "index", "not used");
		return plan;
	}
	describe_keys(query, plan);
	add_plan_line(plan, "summaries",
		      query->paths_help ? "times, ranges and the index tree" : "times and ranges");
	return plan;
}

json_t *query_report(struct query_context *query)
{
	struct streamfs_traffic traffic = streamfs_reader_traffic(query->pooled.reader);
	const struct streamfs_traffic *before = &query->pooled.charged;
	uint64_t held = 0;

	for (unsigned int i = 0; i < query->stream_count; i++)
		held += query->streams[i]->stream.held_bytes;
	return json_pack(
		"{sb so so so sI sI sI sI sI sI sI sI sf so*}", "complete", !query->incomplete,
		"gaps", describe_gaps(query), "warnings", describe_warnings(query), "plan",
		describe_plan(query), "bytes_read", (json_int_t)(traffic.bytes - before->bytes),
		"reads", (json_int_t)(traffic.requests - before->requests), "archive_bytes",
		(json_int_t)held, "slabs_read", (json_int_t)query->read.slabs, "segments_read",
		(json_int_t)query->read.segments, "chunks_read", (json_int_t)query->read.chunks,
		"unindexed_chunks_read", (json_int_t)query->read.unindexed_chunks,
		"packets_scanned", (json_int_t)query->read.packets, "seconds",
		(double)(clock_monotonic_ns() - query->started_ns) / NS_PER_SECOND, "list",
		query->list ? describe_list(query->list->list) : NULL);
}

int query_deliver(struct query_context *query, json_t *built, json_t **answer, struct error *error)
{
	if (!built || json_object_set_new(built, "report", query_report(query))) {
		json_decref(built);
		return no_memory(error);
	}
	*answer = built;
	return 0;
}
