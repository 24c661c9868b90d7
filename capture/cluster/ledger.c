#include "capture/cluster/ledger.h"

#include <errno.h>

#include "common/macros.h"

/* The index after the stream's last run. */
static size_t stream_end(const struct ledger *ledger, uint32_t stream)
{
	size_t end = ledger_count(ledger);

	while (end && ledger_run(ledger, end - 1)->stream > stream)
		end--;
	return end;
}

struct run *ledger_last(const struct ledger *ledger, uint32_t stream)
{
	size_t end = stream_end(ledger, stream);

	if (!end || ledger_run(ledger, end - 1)->stream != stream)
		return NULL;
	return ledger_run(ledger, end - 1);
}

struct run ledger_extend(const struct ledger *ledger, uint32_t stream,
			 const struct summary_header *header, uint64_t hash,
			 struct chain_link *link)
{
	const struct run *last = ledger_last(ledger, stream);
	struct run run = { .interval = interval_of(header->totals.min_time),
			   .stream = stream,
			   .first_ordinal = last ? last->end_ordinal : header->first_ordinal,
			   .min_time = INT64_MAX,
			   .max_time = INT64_MIN };

	if (last && last->digest && last->interval == run.interval)
		run = *last;
	*link = (struct chain_link){ run.digest, message_chain(run.digest, hash) };
	run.end_ordinal = header->end_ordinal;
	run.min_time = MIN(run.min_time, header->totals.min_time);
	run.max_time = MAX(run.max_time, header->totals.max_time);
	run.digest = link->digest;
	run.last_hash = hash;
	run.count++;
	return run;
}

void ledger_remove(struct ledger *ledger, size_t index)
{
	struct run *run = ledger_run(ledger, index);

	memmove(run, run + 1, (ledger_count(ledger) - index - 1) * sizeof(*run));
	ledger->runs.size -= sizeof(*run);
}

/* The two oldest runs of a stream become one that only the monitor itself can answer for. */
static void retire_oldest(struct ledger *ledger)
{
	struct run *runs = ledger->runs.data;
	size_t oldest = 0;

	for (size_t i = 1; i < ledger_count(ledger); i++) {
		bool is_second = runs[i - 1].stream == runs[i].stream &&
				 (i == 1 || runs[i - 2].stream != runs[i].stream);

		if (is_second && (!oldest || runs[i].interval < runs[oldest].interval))
			oldest = i;
	}
	if (!oldest)
		return;
	runs[oldest].first_ordinal = runs[oldest - 1].first_ordinal;
	runs[oldest].min_time = MIN(runs[oldest].min_time, runs[oldest - 1].min_time);
	runs[oldest].max_time = MAX(runs[oldest].max_time, runs[oldest - 1].max_time);
	runs[oldest].digest = 0;
	runs[oldest].count = 0;
	ledger_remove(ledger, oldest - 1);
}

int ledger_put(struct ledger *ledger, const struct run *run)
{
	struct run *place = ledger_last(ledger, run->stream);

	if (!place || place->first_ordinal != run->first_ordinal) {
		size_t end = stream_end(ledger, run->stream);

		if (!array_extend(&ledger->runs, sizeof(*run)))
			return -ENOMEM;
		place = ledger_run(ledger, end);
		memmove(place + 1, place, (ledger_count(ledger) - end - 1) * sizeof(*run));
	}
	*place = *run;
	if (ledger_count(ledger) > LEDGER_MOST_RUNS)
		retire_oldest(ledger);
	return 0;
}

/* Keeps the stream's runs that end after `low` and start before `high`. */
static bool keep_between(struct ledger *ledger, uint32_t stream, uint64_t low, uint64_t high)
{
	size_t count = ledger_count(ledger);
	size_t kept = 0;

	for (size_t i = 0; i < count; i++) {
		const struct run *run = ledger_run(ledger, i);

		if (run->stream != stream || (run->end_ordinal > low && run->first_ordinal < high))
			*ledger_run(ledger, kept++) = *run;
	}
	ledger->runs.size = kept * sizeof(struct run);
	return kept < count;
}

bool ledger_drop_ending_by(struct ledger *ledger, uint32_t stream, uint64_t ordinal)
{
	return keep_between(ledger, stream, ordinal, UINT64_MAX);
}

bool ledger_drop_starting_from(struct ledger *ledger, uint32_t stream, uint64_t ordinal)
{
	return keep_between(ledger, stream, 0, ordinal);
}

int ledger_split(const struct ledger *ledger, struct array *newest, struct array *older,
		 struct beat *beat)
{
	size_t count = ledger_count(ledger);

	beat->ledger_min_time = INT64_MAX;
	beat->ledger_max_time = INT64_MIN;
	for (size_t i = 0; i < count; i++) {
		const struct run *run = ledger_run(ledger, i);
		bool is_older = i + LEDGER_RUNS_IN_BEAT < count &&
				run[LEDGER_RUNS_IN_BEAT].stream == run->stream;

		if (!array_append(is_older ? older : newest, run, sizeof(*run)))
			return -ENOMEM;
		if (is_older) {
			beat->ledger_min_time = MIN(beat->ledger_min_time, run->min_time);
			beat->ledger_max_time = MAX(beat->ledger_max_time, run->max_time);
		}
	}
	beat->ledger_digest = ledger_digest(older->data, ARRAY_COUNT(older, struct run));
	return 0;
}
