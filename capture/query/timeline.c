/* Traffic over time: chooses the buckets, and lays a histogram out as JSON. */
#include "capture/query/histogram.h"
#include "common/clock.h"
#include "common/macros.h"

#define DEFAULT_BUCKETS 120U
#define MAX_BUCKETS 10000U

/* The shortest step that people count in and that gives at most so many buckets. */
static int64_t round_step(int64_t span, unsigned int buckets)
{
	static const int seconds[] = { 1,   2,	 5,   10,   15,	  30,	 60,	120,
				       300, 600, 900, 1800, 3600, 10800, 21600, 43200 };
	const int64_t second = NS_PER_SECOND;
	const int64_t day = 86400 * second;
	int64_t least = span / buckets + 1;

	for (int64_t step = 1; step < second; step *= 10)
		for (int factor = 1; factor <= 5; factor = 2 * factor + (factor == 2))
			if (step * factor >= least)
				return step * factor;
	for (size_t i = 0; i < ARRAY_LENGTH(seconds); i++)
		if (seconds[i] * second >= least)
			return seconds[i] * second;
	return MIN((least - 1) / day + 1, INT64_MAX / day) * day;
}

static int choose_buckets(struct histogram *histogram, const struct archive_question *question,
			  struct error *error)
{
	struct query_context *query = histogram->query;
	struct streamfs_usage usage[STREAMFS_LANES];
	struct totals extent = TOTALS_EMPTY;
	bool open_start = query->first == 0;
	bool open_end = query->last == PACKET_MAX_TIME;
	int result = 0;

	for (unsigned int i = 0; i < query->stream_count && (open_start || open_end) && !result;
	     i++)
		result = histogram_extent(query, query->streams[i], &extent, usage, error);
	if (result)
		return result;

	/* Bounds that were asked for are kept, so that several archives give the same buckets. */
	int64_t first = open_start ? extent.min_time : query->first;
	int64_t last = open_end ? extent.max_time : query->last;

	if (question->query.from > 0)
		first = question->query.from;
	if (question->query.to > 0 && question->query.to < INT64_MAX)
		last = question->query.to - 1;
	histogram->step = question->step > 0 ? question->step : (int64_t)NS_PER_SECOND;
	if (first > last)
		return 0;
	if (question->step <= 0)
		histogram->step = round_step(
			last - first, question->buckets ? MIN(question->buckets, MAX_BUCKETS - 2)
							: DEFAULT_BUCKETS);
	histogram->origin = first - first % histogram->step;
	if ((last - histogram->origin) / histogram->step >= MAX_BUCKETS)
		return error_set(
			error, -EINVAL,
			"a timeline has at most %u buckets; choose a longer step or less time",
			MAX_BUCKETS);
	histogram->buckets = (last - histogram->origin) / histogram->step + 1;
	return 0;
}

static int by_key(const void *one, const void *other)
{
	const struct series *first = one;
	const struct series *second = other;

	return (first->key > second->key) - (first->key < second->key);
}

static json_t *describe_series(const struct histogram *histogram, const struct series *series)
{
	json_t *lists[2] = { json_array(), json_array() };

	for (size_t i = 0; i < 2 * histogram->buckets; i++)
		json_array_append_new(lists[i % 2],
				      json_integer(series->sums ? (json_int_t)series->sums[i] : 0));
	return json_pack("{so so so}", "name", histogram_series_name(histogram, series), "packets",
			 lists[0], "bytes", lists[1]);
}

static json_t *describe(struct histogram *histogram)
{
	struct series *series = histogram->series.data;
	size_t count = ARRAY_COUNT(&histogram->series, *series);
	json_t *list = json_array();

	if (count)
		qsort(series, count, sizeof(*series), by_key);
	else if (histogram->split == SPLIT_NONE)
		json_array_append_new(list, describe_series(histogram, &(struct series){ 0 }));
	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, describe_series(histogram, &series[i]));
	return json_pack("{so sf so}", "from",
			 json_of_time(histogram->buckets ? histogram->origin : -1), "step_seconds",
			 (double)histogram->step / NS_PER_SECOND, "series", list);
}

int answer_timeline(struct local_archive *local, const struct archive_question *question,
		    json_t **answer, struct error *error)
{
	struct query_context query;
	struct histogram histogram = { .query = &query, .split = question->split };
	int result = query_open(&query, &local->readers, &question->query, error);

	if (!result)
		result = choose_buckets(&histogram, question, error);
	for (unsigned int i = 0; i < query.stream_count && histogram.buckets && !result; i++)
		result = histogram_stream(&histogram, query.streams[i], error);
	if (!result)
		result = query_deliver(&query, describe(&histogram), answer, error);
	histogram_free(&histogram);
	query_close(&query);
	return result;
}
