#include "capture/query/follow.h"

#include "capture/expression/flow_set.h"
#include "capture/expression/list.h"
#include "capture/query/merge.h"
#include "common/macros.h"
#include "common/units.h"

struct flow_test {
	struct expression *leaf;
	struct flow_set *flows;
	/* For an event: the flow that is nearest to its time so far. */
	int64_t distance;
	struct tracked_flow nearest;
};

struct resolution {
	struct query_context *query;
	struct flow_test *tests;
	size_t count;
	bool has_names;
	struct flow_set *candidates;
	struct name_finder *finder;
	int failure;
};

int query_track_flows(struct query_context *query, const struct flow_observer *observer,
		      const struct expression *marker, struct error *error)
{
	struct flow_tracker *tracker = flow_tracker_create(observer, query->open_flows);
	struct stream_merge *merge = stream_merge_create(query);
	int result = tracker && merge ? 0 : -ENOMEM;
	const struct stream_scan *source;

	/* Names need no help: their candidates include the fragments' own tuples. */
	if (!result && marker && query->expression->kind != EXPRESSION_ALL)
		result = stream_merge_add_fragments(merge);
	while (!result && (result = stream_merge_next(merge, &source, error)) > 0) {
		const struct packet *packet = &source->packet;
		struct packet_fields fields;

		packet_decode(packet, &fields);
		result = flow_tracker_add(tracker, packet, &fields,
					  source->stream->stream.settings.name,
					  marker && expression_matches(marker, packet, &fields));
	}
	if (!result) {
		result = flow_tracker_finish(tracker);
		query->evicted_flows += flow_tracker_evictions(tracker);
	}
	stream_merge_destroy(merge);
	flow_tracker_destroy(tracker);
	return result == -ENOMEM ? no_memory(error) : result;
}

static int gather_tests(struct expression *expression, struct array *tests)
{
	struct flow_test test = { .leaf = expression, .distance = INT64_MAX };

	for (size_t i = 0; i < expression->child_count; i++)
		if (gather_tests(expression->children[i], tests))
			return -ENOMEM;
	if (expression->child_count || !expression_follows_flows(expression))
		return 0;
	test.flows = flow_set_create();
	if (test.flows && array_append(tests, &test, sizeof(test)))
		return 0;
	flow_set_destroy(test.flows);
	return -ENOMEM;
}

static bool is_event(const struct flow_test *test)
{
	return test->leaf->kind == EXPRESSION_COMMUNITY_ID;
}

/* Where a flow goes whose name a test matches. */
struct destination {
	struct flow_set *set;
	const struct flow_tuple *tuple;
};

static int begin_flow(void *context, uint32_t entry)
{
	const struct destination *to = context;

	return to->set ? flow_set_begin(to->set, to->tuple, entry) : 1;
}

/* Without a set, returns whether the test matches. */
static int test_name(const struct flow_test *test, const char *name, struct destination to)
{
	if (test->leaf->kind == EXPRESSION_LISTED)
		return list_find_name(test->leaf->list, name, begin_flow, &to);
	return !is_event(test) && expression_has_name(test->leaf, name) ? begin_flow(&to, 0) : 0;
}

static void add_candidate(void *context, const struct flow_tuple *tuple)
{
	struct resolution *resolution = context;

	if (tuple && !resolution->failure)
		resolution->failure = flow_set_begin(resolution->candidates, tuple, 0);
}

static void see_name(void *context, const struct name_sighting *sighting)
{
	struct resolution *resolution = context;
	bool wanted = !sighting->name;

	for (size_t i = 0; i < resolution->count && !wanted; i++)
		wanted =
			test_name(&resolution->tests[i], sighting->name, (struct destination){ 0 });
	if (wanted) {
		add_candidate(resolution, sighting->tuple);
		add_candidate(resolution, sighting->fragments);
	}
}

static int inspect_packet(void *context, const struct stream_view *stream,
			  const struct packet *packet, const struct packet_fields *fields)
{
	struct resolution *resolution = context;
	const struct packet_layer *layer = packet_flow_layer(fields);

	(void)stream;
	if (resolution->has_names && may_carry_names(packet, fields))
		names_find(resolution->finder, packet, fields, 0,
			   &(struct name_watcher){ see_name, resolution });
	for (size_t i = 0; i < resolution->count && layer; i++) {
		const struct flow_test *test = &resolution->tests[i];
		struct flow_tuple tuple;

		if (!is_event(test) ||
		    llabs(packet->time - test->leaf->community.time) > EXPRESSION_EVENT_SLACK)
			continue;
		flow_tuple_of(layer, &tuple);
		if (expression_has_tuple(test->leaf, &tuple))
			add_candidate(resolution, &tuple);
	}
	return resolution->failure;
}

/* Events alone need only the minutes around them. */
static void narrow_to_events(const struct resolution *resolution, struct query_scope *scope)
{
	int64_t first = INT64_MAX, last = 0;

	for (size_t i = 0; i < resolution->count; i++) {
		first = MIN(first, resolution->tests[i].leaf->community.time);
		last = MAX(last, resolution->tests[i].leaf->community.time);
	}
	scope->first = MAX(scope->first, first - EXPRESSION_EVENT_SLACK);
	if (scope->last - last > EXPRESSION_EVENT_SLACK)
		scope->last = last + EXPRESSION_EVENT_SLACK;
}

static int find_candidates(struct resolution *resolution, struct query_scope scope,
			   struct error *error)
{
	struct query_context *query = resolution->query;
	struct packet_visitor visitor = { inspect_packet, true, { .context = resolution } };
	int result = 0;

	if (resolution->has_names)
		visitor.pushdown.straddling = add_candidate;
	else
		narrow_to_events(resolution, &scope);
	scope.expression = &(struct expression){ .kind = EXPRESSION_ALL };
	if (plan_create_for_carriers(query->expression, &scope.plan))
		return no_memory(error);
	query_swap_scope(query, &scope);
	for (unsigned int i = 0; i < query->stream_count && !result; i++)
		result = index_scan_visit(query, query->streams[i], &visitor, error);
	query_swap_scope(query, &scope);
	plan_destroy(scope.plan);
	/* The rest of such a message may be in a chunk that was not read. */
	name_finder_list_unfinished(resolution->finder,
				    &(struct name_watcher){ see_name, resolution });
	return resolution->failure ? resolution->failure : result;
}

static int note_name(void *context, const struct tracked_flow *flow, const char *name,
		     size_t length)
{
	const struct resolution *resolution = context;
	int result = 0;

	(void)length;
	for (size_t i = 0; i < resolution->count && !result; i++)
		result =
			test_name(&resolution->tests[i], name,
				  (struct destination){ resolution->tests[i].flows, &flow->tuple });
	return result;
}

static int note_end(void *context, struct tracked_flow *flow)
{
	const struct resolution *resolution = context;

	for (size_t i = 0; i < resolution->count; i++) {
		struct flow_test *test = &resolution->tests[i];

		flow_set_end(test->flows, &flow->tuple, flow->first, flow->last);
		if (!is_event(test))
			continue;

		int64_t time = test->leaf->community.time;
		int64_t distance = MAX(flow->first - time, time - flow->last);

		if (distance < test->distance && expression_has_tuple(test->leaf, &flow->tuple)) {
			test->distance = distance;
			test->nearest = *flow;
		}
	}
	return 0;
}

static int settle_candidates(struct resolution *resolution, struct query_scope scope,
			     struct error *error)
{
	const struct flow_observer observer = { note_end, note_name, resolution };
	struct flow_set *candidates = resolution->candidates;
	int result;

	if (!candidates->rows.count)
		return 0;
	flow_set_cover_all_time(candidates);
	scope.expression = &(struct expression){ .kind = EXPRESSION_NAME, .flows = candidates };
	if (plan_create(scope.expression, &scope.plan))
		return no_memory(error);
	query_swap_scope(resolution->query, &scope);
	result = query_track_flows(resolution->query, &observer, NULL, error);
	query_swap_scope(resolution->query, &scope);
	plan_destroy(scope.plan);
	return result;
}

/* An event whose flow was not found may be about a tunnel, which its ID alone still matches. */
static int hand_over(struct flow_test *test)
{
	const struct tracked_flow *nearest = &test->nearest;

	if (is_event(test)) {
		if (test->distance > EXPRESSION_EVENT_SLACK)
			return 0;
		if (flow_set_begin(test->flows, &nearest->tuple, 0))
			return -ENOMEM;
		flow_set_end(test->flows, &nearest->tuple, nearest->first, nearest->last);
	}
	expression_set_flows(test->leaf, test->flows);
	test->flows = NULL;
	return 0;
}

/* The query itself will report what was never recorded, but may not come across these again. */
static void keep_losses(struct query_context *query, struct array *found)
{
	const struct gap *gap = found->data;

	for (size_t left = ARRAY_COUNT(found, *gap); left; left--, gap++)
		if (gap->cause == GAP_DAMAGED || gap->cause == GAP_OVERWRITTEN)
			query_add_gap(query, gap->stream, gap->cause,
				      &(struct totals){ .min_time = gap->totals.min_time,
							.max_time = gap->totals.max_time });
	array_free(found);
}

static int resolve(struct resolution *resolution, struct error *error)
{
	struct query_context *query = resolution->query;
	struct query_scope scope = { .first = query->first, .last = query->last };
	struct array gaps = query->gaps;
	bool incomplete = query->incomplete;
	int result;

	for (size_t i = 0; i < resolution->count; i++)
		resolution->has_names |= !is_event(&resolution->tests[i]);
	expression_widen_times(query->expression, &scope.first, &scope.last);
	query->gaps = (struct array){ 0 };
	result = find_candidates(resolution, scope, error);
	if (!result)
		result = settle_candidates(resolution, scope, error);
	for (size_t i = 0; i < resolution->count && !result; i++)
		result = hand_over(&resolution->tests[i]);

	struct array found = query->gaps;

	query->gaps = gaps;
	query->incomplete = incomplete;
	keep_losses(query, &found);
	return result;
}

int query_resolve_flows(struct query_context *query, struct error *error)
{
	struct resolution resolution = { .query = query,
					 .candidates = flow_set_create(),
					 .finder = name_finder_create() };
	struct array tests = { 0 };
	int result = gather_tests(query->expression, &tests);

	resolution.tests = tests.data;
	resolution.count = ARRAY_COUNT(&tests, struct flow_test);
	if (!result)
		result = resolution.candidates && resolution.finder ? resolve(&resolution, error)
								    : -ENOMEM;
	for (size_t i = 0; i < resolution.count; i++)
		flow_set_destroy(resolution.tests[i].flows);
	array_free(&tests);
	flow_set_destroy(resolution.candidates);
	name_finder_destroy(resolution.finder);
	if (result == -E2BIG)
		return error_set(
			error, -EINVAL,
			"more than %s flows carry these names; ask about a shorter time or fewer names",
			units_count(FLOW_SET_MAX_SPANS).text);
	return result == -ENOMEM ? no_memory(error) : result;
}
