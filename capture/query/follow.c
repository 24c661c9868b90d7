#include "capture/query/follow.h"

#include "capture/expression/flow_set.h"
#include "capture/expression/list.h"
#include "capture/query/merge.h"
#include "common/macros.h"
#include "common/units.h"

/* What the search for older names may read, in chunks and nodes, and how its steps grow. */
#define LOOK_BACK_EFFORT 4096
#define LOOK_BACK_GROWTH 8
/* Testing so many keys against a slab takes about as long as a read. */
#define KEYS_PER_READ 256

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

	/* While it looks for older names. */
	struct archive_cancel callers_cancel;
	struct query_reads reads_before;
	bool is_spent;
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

/* Visits every stream within another scope, and destroys that scope's plan. */
static int visit_scope(struct query_context *query, struct query_scope scope,
		       struct packet_visitor *visitor, struct error *error)
{
	int result = 0;

	query_swap_scope(query, &scope);
	for (unsigned int i = 0; i < query->stream_count && !result; i++)
		result = index_scan_visit(query, query->streams[i], visitor, error);
	query_swap_scope(query, &scope);
	plan_destroy(scope.plan);
	return result;
}

static int find_candidates(struct resolution *resolution, struct query_scope scope,
			   struct error *error)
{
	struct query_context *query = resolution->query;
	struct packet_visitor visitor = { inspect_packet, true, { .context = resolution } };
	int result;

	if (resolution->has_names)
		visitor.pushdown.straddling = add_candidate;
	else
		narrow_to_events(resolution, &scope);
	scope.expression = &(struct expression){ .kind = EXPRESSION_ALL };
	if (plan_create_for_carriers(query->expression, &scope.plan))
		return no_memory(error);
	result = visit_scope(query, scope, &visitor, error);
	/* The rest of such a message may be in a chunk that was not read. */
	name_finder_list_unfinished(resolution->finder,
				    &(struct name_watcher){ see_name, resolution });
	return resolution->failure ? resolution->failure : result;
}

static bool should_stop_looking_back(void *context)
{
	struct resolution *resolution = context;
	const struct archive_cancel *cancel = &resolution->callers_cancel;
	const struct query_reads *before = &resolution->reads_before;
	const struct query_context *query = resolution->query;
	uint64_t slab_cost = 1 + plan_key_count(query->plan) / KEYS_PER_READ;

	resolution->is_spent = query->read.chunks - before->chunks + query->read.segments -
				       before->segments +
				       (query->read.slabs - before->slabs) * slab_cost >
			       LOOK_BACK_EFFORT;
	return resolution->is_spent || (cancel->requested && cancel->requested(cancel->context));
}

static int take_tuple(void *context, const struct stream_view *stream, const struct packet *packet,
		      const struct packet_fields *fields)
{
	struct flow_tuple tuple;

	(void)stream, (void)packet;
	flow_tuple_of(packet_flow_layer(fields), &tuple);
	return flow_set_begin(context, &tuple, 0);
}

/* Adds to `alive` the tuples that have a packet in the scope's time. */
static int find_alive(struct query_context *query, struct flow_set *tuples,
		      struct query_scope scope, struct flow_set *alive, struct error *error)
{
	struct packet_visitor visitor = { take_tuple, true, { .context = alive } };

	flow_set_cover_all_time(tuples);
	scope.expression = &(struct expression){ .kind = EXPRESSION_NAME, .flows = tuples };
	if (plan_create(scope.expression, &scope.plan))
		return no_memory(error);
	return visit_scope(query, scope, &visitor, error);
}

/*
 * Adds the candidates from `earlier` that have a packet in `bridge`, and returns 1 if there are
 * any. Tuples without ports go with them, since they may be fragments of their names.
 */
static int add_lasting_candidates(struct resolution *resolution, struct query_scope earlier,
				  struct query_scope bridge, struct error *error)
{
	struct query_context *query = resolution->query;
	struct flow_set *candidates = resolution->candidates;
	struct flow_set *named = flow_set_create();
	struct flow_set *alive = flow_set_create();
	int result = named && alive ? 0 : -ENOMEM;

	resolution->candidates = named;
	query->cancel = (struct archive_cancel){ should_stop_looking_back, resolution };
	if (!result)
		result = find_candidates(resolution, earlier, error);
	query->cancel = resolution->callers_cancel;
	resolution->candidates = candidates;
	resolution->is_spent |= result == -E2BIG;
	if (resolution->is_spent && (result == -ECANCELED || result == -E2BIG))
		result = resolution->failure = 0;
	if (!result && named->rows.count)
		result = find_alive(query, named, bridge, alive, error);
	for (uint32_t i = 0; !result && alive->rows.count && i < named->rows.count; i++) {
		const struct flow_tuple *tuple =
			&((struct flow_set_row *)named->rows.rows)[i].tuple;

		if (!tuple->flags || tuple_find(&alive->rows, tuple))
			result = flow_set_begin(candidates, tuple, 0);
	}
	if (!result)
		result = alive->rows.count > 0;
	flow_set_destroy(named);
	flow_set_destroy(alive);
	return result;
}

/*
 * A flow may have been named long before the scope. If it lasted into the query's time, it has a
 * packet in the scope's first hour, or it would have timed out. Widens the scope to such flows'
 * names.
 */
static int look_further_back(struct resolution *resolution, struct query_scope *scope,
			     struct error *error)
{
	struct query_context *query = resolution->query;
	const struct query_scope bridge = { .first = scope->first, .last = query->first };
	int64_t step = EXPRESSION_LOOK_BACK;
	int64_t reached = scope->first;

	resolution->callers_cancel = query->cancel;
	resolution->reads_before = query->read;
	while (reached > 0) {
		step = MIN(step, reached / LOOK_BACK_GROWTH + 1) * LOOK_BACK_GROWTH;

		/* The steps overlap by the time that the pieces of a message may be apart. */
		struct query_scope earlier = { .first = MAX(reached - step, 0),
					       .last = reached + EXPRESSION_LOOK_AHEAD };
		int result = add_lasting_candidates(resolution, earlier, bridge, error);

		if (result < 0)
			return result;
		if (result)
			scope->first = earlier.first;
		if (resolution->is_spent)
			break;
		reached = earlier.first;
	}
	query->names_sought_from = reached;
	return 0;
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

	resolution->has_names = expression_seeks_names(query->expression);
	expression_widen_times(query->expression, &scope.first, &scope.last);
	query->gaps = (struct array){ 0 };
	result = find_candidates(resolution, scope, error);
	if (!result && resolution->has_names && scope.first <= scope.last)
		result = look_further_back(resolution, &scope, error);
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
