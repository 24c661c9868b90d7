#include "capture/cluster/combine.h"

#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

/* Keeps sums over any number of monitors from overflowing, whatever they claim. */
#define MOST_AMOUNT (INT64_MAX >> 1)

static int64_t amount_of(const json_t *value)
{
	int64_t amount = json_integer_value(value);

	return MIN(MAX(amount, 0), MOST_AMOUNT);
}

static int64_t plus(int64_t one, int64_t other)
{
	return MIN(one + other, MOST_AMOUNT);
}

static int64_t field(const json_t *object, const char *key)
{
	return amount_of(json_object_get(object, key));
}

static void add_to(json_t *object, const char *key, int64_t amount)
{
	json_object_set_new(object, key, json_integer(plus(field(object, key), amount)));
}

static void add_amounts(json_t *sum, const json_t *part)
{
	add_to(sum, "packets", field(part, "packets"));
	add_to(sum, "bytes", field(part, "bytes"));
}

json_t *combine_counts(const json_t *answers)
{
	json_t *sum = json_pack("{si si}", "packets", 0, "bytes", 0);
	json_t *answer;
	size_t index;

	json_array_foreach(answers, index, answer)
		add_amounts(sum, answer);
	return sum;
}

struct merged_ranking {
	const char *by;
	json_t *tallies; /* by identity: {"row", "seen_cutoffs"} */
	int64_t cutoffs; /* the most that the monitors together can have left out of one row */
};

struct ranked_row {
	const char *identity;
	json_t *row;
	int64_t amount;
	int64_t unseen; /* the most that it can be short by */
};

/* A row is known by all its members but the amounts. */
static void tally_row(struct merged_ranking *ranking, const json_t *row, int64_t cutoff)
{
	json_t *bare = json_deep_copy(row);
	json_t *tally;
	char *identity;

	json_object_del(bare, "packets");
	json_object_del(bare, "bytes");
	identity = json_dumps(bare, JSON_COMPACT | JSON_SORT_KEYS);
	if (identity && !json_object_get(ranking->tallies, identity))
		json_object_set_new(ranking->tallies, identity, json_pack("{sO}", "row", bare));
	tally = json_object_get(ranking->tallies, identity);
	add_amounts(json_object_get(tally, "row"), row);
	add_to(tally, "seen_cutoffs", cutoff);
	free(identity);
	json_decref(bare);
}

static void tally_rows(struct merged_ranking *ranking, const json_t *rows, size_t asked)
{
	size_t count = json_array_size(rows);
	int64_t cutoff = count < asked ? 0 : field(json_array_get(rows, count - 1), ranking->by);

	ranking->cutoffs = plus(ranking->cutoffs, cutoff);
	for (size_t i = 0; i < count; i++)
		tally_row(ranking, json_array_get(rows, i), cutoff);
}

static int compare_rows(const void *first, const void *second)
{
	const struct ranked_row *one = first, *other = second;

	if (one->amount != other->amount)
		return one->amount < other->amount ? 1 : -1;
	return strcmp(one->identity, other->identity);
}

/* Returns the first rows, and raises *candidate to how far they can be from the truth. */
static json_t *rank(const struct merged_ranking *ranking, size_t limit, int64_t *candidate)
{
	struct ranked_row *rows = calloc(json_object_size(ranking->tallies) + 1, sizeof(*rows));
	json_t *first = rows ? json_array() : NULL;
	const char *identity;
	size_t count = 0;
	int64_t last = 0;
	json_t *tally;

	if (!rows)
		return NULL;
	json_object_foreach(ranking->tallies, identity, tally) {
		json_t *row = json_object_get(tally, "row");

		rows[count++] =
			(struct ranked_row){ identity, row, field(row, ranking->by),
					     ranking->cutoffs - field(tally, "seen_cutoffs") };
	}
	qsort(rows, count, sizeof(*rows), compare_rows);
	for (size_t i = 0; i < count; i++) {
		if (i < limit) {
			json_array_append(first, rows[i].row);
			last = rows[i].amount;
		}
		*candidate = MAX(*candidate, rows[i].amount - last + rows[i].unseen);
	}
	*candidate = MAX(*candidate, ranking->cutoffs - last);
	free(rows);
	return first;
}

json_t *combine_tops(const json_t *answers, bool by_packets, size_t limit, size_t asked)
{
	static const char *const kinds[] = { "hosts", "ports", "flows" };
	const char *by = by_packets ? "packets" : "bytes";
	json_t *top = json_pack("{ss sb si}", "by", by, "exact", true, "error_bound", 0);
	bool exact = true;
	int64_t candidate = 0;
	json_t *answer;
	size_t index;

	for (size_t kind = 0; kind < ARRAY_LENGTH(kinds); kind++) {
		struct merged_ranking ranking = { by, json_object(), 0 };

		json_array_foreach(answers, index, answer)
			tally_rows(&ranking, json_object_get(answer, kinds[kind]), asked);
		json_object_set_new(top, kinds[kind], rank(&ranking, limit, &candidate));
		json_decref(ranking.tallies);
	}
	json_array_foreach(answers, index, answer) {
		exact &= json_is_true(json_object_get(answer, "exact"));
		add_to(top, "error_bound", field(answer, "error_bound"));
	}
	add_to(top, "error_bound", candidate);
	json_object_set_new(top, "exact", json_boolean(exact && !candidate));
	return top;
}

static const char *position_of(const json_t *flow)
{
	return json_string_value(json_object_get(flow, "position")) ?: "";
}

static int compare_flows(const void *first, const void *second)
{
	const json_t *one = *(json_t *const *)first, *other = *(json_t *const *)second;

	return strcmp(position_of(one), position_of(other))
		       ?: strcmp(json_string_value(json_object_get(one, "monitor")) ?: "",
				 json_string_value(json_object_get(other, "monitor")) ?: "");
}

json_t *combine_flows(const json_t *answers, enum flow_order order, size_t limit)
{
	json_t *page =
		json_pack("{ss si s[] sn}", "by", flow_orders[order], "total", 0, "flows", "next");
	const char *end = NULL; /* of the monitor's page that ends first */
	struct array all = { 0 };
	json_t *answer, *flow;
	size_t index, place, kept = 0;
	bool failed = !array_reserve(&all, 1);

	json_array_foreach(answers, index, answer) {
		const char *next = json_string_value(json_object_get(answer, "next"));

		add_to(page, "total", field(answer, "total"));
		if (next && (!end || strcmp(next, end) < 0))
			end = next;
		json_array_foreach(json_object_get(answer, "flows"), place, flow)
			failed |= !array_append(&all, &flow, sizeof(json_t *));
	}

	json_t **flows = all.data;
	size_t count = failed ? 0 : ARRAY_COUNT(&all, json_t *);

	if (count)
		qsort(flows, count, sizeof(json_t *), compare_flows);
	/* Monitors that saw the same flow give it the same position, and it stays on one page. */
	while (kept < count && (!end || strcmp(position_of(flows[kept]), end) <= 0) &&
	       (kept < limit || !strcmp(position_of(flows[kept]), position_of(flows[kept - 1]))))
		failed |= json_array_append(json_object_get(page, "flows"), flows[kept++]) != 0;
	if (kept && (end || kept < count))
		json_object_set_new(page, "next", json_string(position_of(flows[kept - 1])));
	array_free(&all);
	if (!failed)
		return page;
	json_decref(page);
	return NULL;
}

struct buckets {
	int64_t from;
	int64_t step;
	size_t count;
};

/* False for a timeline with nothing on it. */
static bool buckets_of(const json_t *timeline, struct buckets *buckets)
{
	const char *from = json_string_value(json_object_get(timeline, "from"));
	const json_t *series = json_array_get(json_object_get(timeline, "series"), 0);
	double step = json_number_value(json_object_get(timeline, "step_seconds")) * NS_PER_SECOND;
	uint64_t start;

	if (!from || units_parse_time(from, 0, &start, NULL) || start > PACKET_MAX_TIME ||
	    !(step >= 0.5 && step < (double)MOST_AMOUNT))
		return false;
	*buckets = (struct buckets){ (int64_t)start, (int64_t)(step + 0.5),
				     json_array_size(json_object_get(series, "packets")) };
	return buckets->count;
}

bool combine_timeline_span(const json_t *answers, int64_t *from, int64_t *to)
{
	struct buckets first = { 0 }, buckets;
	bool same = true;
	json_t *answer;
	size_t index;

	*from = INT64_MAX;
	*to = 0;
	json_array_foreach(answers, index, answer) {
		int64_t end;

		if (!buckets_of(answer, &buckets))
			continue;
		if (!first.count)
			first = buckets;
		same &= !memcmp(&first, &buckets, sizeof(first));
		if (__builtin_mul_overflow(buckets.step, buckets.count, &end) ||
		    __builtin_add_overflow(end, buckets.from, &end))
			end = INT64_MAX;
		*from = MIN(*from, buckets.from);
		*to = MAX(*to, end);
	}
	return same;
}

static void add_series(json_t *all, const json_t *series)
{
	static const char *const measures[] = { "packets", "bytes" };
	json_t *sum = NULL, *value;
	size_t index;

	json_array_foreach(all, index, value)
		if (json_equal(json_object_get(value, "name"), json_object_get(series, "name")))
			sum = value;
	if (!sum) {
		json_array_append_new(all, json_deep_copy(series));
		return;
	}
	for (size_t i = 0; i < ARRAY_LENGTH(measures); i++) {
		const json_t *amounts = json_object_get(series, measures[i]);

		json_array_foreach(json_object_get(sum, measures[i]), index, value)
			json_integer_set(value, plus(amount_of(value),
						     amount_of(json_array_get(amounts, index))));
	}
}

json_t *combine_timelines(const json_t *answers)
{
	json_t *timeline, *answer, *series;
	struct buckets buckets;
	size_t index, place;
	int64_t from, to;

	if (!combine_timeline_span(answers, &from, &to))
		return NULL;
	timeline = json_pack("{sn sf s[]}", "from", "step_seconds", 1.0, "series");
	json_array_foreach(answers, index, answer) {
		if (!buckets_of(answer, &buckets))
			continue;
		json_object_set(timeline, "from", json_object_get(answer, "from"));
		json_object_set(timeline, "step_seconds", json_object_get(answer, "step_seconds"));
		json_array_foreach(json_object_get(answer, "series"), place, series)
			add_series(json_object_get(timeline, "series"), series);
	}
	return timeline;
}
