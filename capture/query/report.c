/* What an answer says about itself: its gaps, its plan and its cost. */
#include "capture/query/inquiry.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

#define LONGEST_PLAN_LINE 1000

json_t *json_of_time(int64_t time)
{
	return time >= 0 && time <= PACKET_MAX_TIME ? json_string(units_time(time).text)
						    : json_null();
}

static const char *cause_name(uint32_t cause)
{
	static const char *const names[] = {
		[GAP_KERNEL] = "kernel",	   [GAP_INTERFACE] = "interface",
		[GAP_BUFFER] = "buffer",	   [GAP_TOO_LARGE] = "too-large",
		[GAP_OVERWRITTEN] = "overwritten", [GAP_DAMAGED] = "damaged"
	};

	return cause && cause < ARRAY_LENGTH(names) ? names[cause] : "unknown";
}

static json_t *describe_gaps(const struct inquiry *inquiry)
{
	const struct gap *gap = inquiry->gaps.data;
	json_t *list = json_array();

	for (size_t left = ARRAY_COUNT(&inquiry->gaps, *gap); left; left--, gap++)
		json_array_append_new(
			list,
			json_pack("{ss ss so so so}", "stream", gap->stream->stream.settings.name,
				  "cause", cause_name(gap->cause), "from",
				  json_of_time(gap->totals.min_time), "to",
				  json_of_time(gap->totals.max_time), "packets",
				  gap->totals.packets
					  ? json_integer((json_int_t)gap->totals.packets)
					  : json_null()));
	return list;
}

static json_t *describe_warnings(const struct inquiry *inquiry)
{
	json_t *list = json_array();
	struct error warning;

	if (expression_bpf_warning(inquiry->expression, &warning))
		json_array_append_new(list, json_string(warning.message));
	if (inquiry->damaged_index)
		json_array_append_new(
			list,
			json_string(
				"part of the index is damaged, so its packets were scanned; 'hyperion check' rebuilds it"));
	if (inquiry->view.unreadable)
		json_array_append_new(list,
				      json_sprintf("%u streams need a later release to read them",
						   inquiry->view.unreadable));
	/* Asking for all that there is cannot be disappointed by what has aged out. */
	for (unsigned int i = 0; i < inquiry->stream_count; i++) {
		const struct streamfs_stream *stream = &inquiry->streams[i]->stream;

		if (stream->expired_time >= inquiry->first &&
		    (inquiry->first > 0 || inquiry->last < PACKET_MAX_TIME))
			json_array_append_new(
				list,
				json_sprintf(
					"stream '%s' has overwritten packets from as late as %s",
					stream->settings.name,
					units_time(stream->expired_time).text));
	}
	return list;
}

static void add_plan_line(json_t *plan, const char *topic, const char *text)
{
	bool cut = text && strlen(text) > LONGEST_PLAN_LINE;

	json_array_append_new(plan, json_sprintf("%s: %.*s%s", topic, LONGEST_PLAN_LINE,
						 text ? text : "?", cut ? "..." : ""));
}

static void describe_keys(const struct inquiry *inquiry, json_t *plan)
{
	char *text = NULL;
	size_t length;
	FILE *file = open_memstream(&text, &length);

	if (!file)
		return;
	if (inquiry->plan)
		plan_print(inquiry->plan, file);
	else
		fputs("no key applies", file);
	fclose(file);
	add_plan_line(plan, "signatures", text);
	free(text);
}

static json_t *describe_plan(const struct inquiry *inquiry)
{
	json_t *plan = json_array();
	char *expression = expression_format(inquiry->expression);

	add_plan_line(plan, "match", expression && !*expression ? "every packet" : expression);
	free(expression);
	if (inquiry->first > inquiry->last)
		add_plan_line(plan, "time", "none");
	else
		json_array_append_new(
			plan,
			json_sprintf("time: %s to %s",
				     inquiry->first ? units_time(inquiry->first).text : "the start",
				     inquiry->last < PACKET_MAX_TIME
					     ? units_time(inquiry->last + 1).text
					     : "the end"));
	if (inquiry->no_index) {
		add_plan_line(plan, "index", "not used");
		return plan;
	}
	describe_keys(inquiry, plan);
	add_plan_line(plan, "summaries",
		      inquiry->paths_help ? "times, ranges and the index tree"
					  : "times and ranges");
	return plan;
}

json_t *inquiry_report(struct inquiry *inquiry)
{
	struct streamfs_traffic traffic = streamfs_reader_traffic(inquiry->lent.reader);
	const struct streamfs_traffic *before = &inquiry->lent.charged;
	uint64_t held = 0;

	for (unsigned int i = 0; i < inquiry->stream_count; i++)
		held += inquiry->streams[i]->stream.held_bytes;
	return json_pack(
		"{sb so so so sI sI sI sI sI sI sI sI sf}", "complete", !inquiry->incomplete,
		"gaps", describe_gaps(inquiry), "warnings", describe_warnings(inquiry), "plan",
		describe_plan(inquiry), "bytes_read", (json_int_t)(traffic.bytes - before->bytes),
		"reads", (json_int_t)(traffic.requests - before->requests), "archive_bytes",
		(json_int_t)held, "slabs_read", (json_int_t)inquiry->read.slabs, "segments_read",
		(json_int_t)inquiry->read.segments, "chunks_read", (json_int_t)inquiry->read.chunks,
		"unindexed_chunks_read", (json_int_t)inquiry->read.unindexed_chunks,
		"packets_scanned", (json_int_t)inquiry->read.packets, "seconds",
		(double)(clock_monotonic_ns() - inquiry->started_ns) / NS_PER_SECOND);
}

int inquiry_deliver(struct inquiry *inquiry, json_t *built, json_t **answer, struct error *error)
{
	if (!built || json_object_set_new(built, "report", inquiry_report(inquiry))) {
		json_decref(built);
		return no_memory(error);
	}
	*answer = built;
	return 0;
}
