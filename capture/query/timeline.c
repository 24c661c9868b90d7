/* Traffic over time: chooses the buckets, and lays a tally out as JSON. */
#include "capture/query/tally.h"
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

static int choose_buckets(struct tally *tally, const struct archive_question *question,
			  struct error *error)
{
	struct inquiry *inquiry = tally->inquiry;
	struct streamfs_usage usage[STREAMFS_LANES];
	struct totals extent = TOTALS_EMPTY;
	bool open_start = inquiry->first == 0;
	bool open_end = inquiry->last == PACKET_MAX_TIME;
	int result = 0;

	for (unsigned int i = 0; i < inquiry->stream_count && (open_start || open_end) && !result;
	     i++)
		result = tally_extent(inquiry, inquiry->streams[i], &extent, usage, error);
	if (result)
		return result;

	/* Bounds that were asked for are kept, so that several archives give the same buckets. */
	int64_t first = open_start ? extent.min_time : inquiry->first;
	int64_t last = open_end ? extent.max_time : inquiry->last;

	if (question->query.from > 0)
		first = question->query.from;
	if (question->query.to > 0 && question->query.to < INT64_MAX)
		last = question->query.to - 1;
	tally->step = question->step > 0 ? question->step : (int64_t)NS_PER_SECOND;
	if (first > last)
		return 0;
	if (question->step <= 0)
		tally->step = round_step(last - first,
					 question->buckets ? MIN(question->buckets, MAX_BUCKETS - 2)
							   : DEFAULT_BUCKETS);
	tally->origin = first - first % tally->step;
	if ((last - tally->origin) / tally->step >= MAX_BUCKETS)
		return error_set(
			error, -EINVAL,
			"a timeline has at most %u buckets; choose a longer step or less time",
			MAX_BUCKETS);
	tally->buckets = (last - tally->origin) / tally->step + 1;
	return 0;
}

static int by_key(const void *one, const void *other)
{
	const struct series *first = one;
	const struct series *second = other;

	return (first->key > second->key) - (first->key < second->key);
}

static json_t *describe_series(const struct tally *tally, const struct series *series)
{
	json_t *lists[2] = { json_array(), json_array() };

	for (size_t i = 0; i < 2 * tally->buckets; i++)
		json_array_append_new(lists[i % 2],
				      json_integer(series->sums ? (json_int_t)series->sums[i] : 0));
	return json_pack("{so so so}", "name", tally_series_name(tally, series), "packets",
			 lists[0], "bytes", lists[1]);
}

static json_t *describe(struct tally *tally)
{
	struct series *series = tally->series.data;
	size_t count = ARRAY_COUNT(&tally->series, *series);
	json_t *list = json_array();

	if (count)
		qsort(series, count, sizeof(*series), by_key);
	else if (tally->split == SPLIT_NONE)
		json_array_append_new(list, describe_series(tally, &(struct series){ 0 }));
	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, describe_series(tally, &series[i]));
	return json_pack("{so sf so}", "from", json_of_time(tally->buckets ? tally->origin : -1),
			 "step_seconds", (double)tally->step / NS_PER_SECOND, "series", list);
}

int answer_timeline(struct local_archive *local, const struct archive_question *question,
		    json_t **answer, struct error *error)
{
	struct inquiry inquiry;
	struct tally tally = { .inquiry = &inquiry, .split = question->split };
	int result = inquiry_open(&inquiry, local, &question->query, error);

	if (!result)
		result = choose_buckets(&tally, question, error);
	for (unsigned int i = 0; i < inquiry.stream_count && tally.buckets && !result; i++)
		result = tally_stream(&tally, inquiry.streams[i], error);
	if (!result)
		result = inquiry_deliver(&inquiry, describe(&tally), answer, error);
	tally_free(&tally);
	inquiry_close(&inquiry);
	return result;
}
