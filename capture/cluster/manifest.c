#include "capture/cluster/manifest.h"

#include <errno.h>

#include "common/macros.h"

/* The index after the stream's last run. */
static size_t stream_end(const struct manifest *manifest, uint32_t stream)
{
	size_t end = manifest_count(manifest);

	while (end && manifest_run(manifest, end - 1)->stream > stream)
		end--;
	return end;
}

struct summary_run *manifest_last(const struct manifest *manifest, uint32_t stream)
{
	size_t end = stream_end(manifest, stream);

	if (!end || manifest_run(manifest, end - 1)->stream != stream)
		return NULL;
	return manifest_run(manifest, end - 1);
}

struct summary_run manifest_extend(const struct manifest *manifest, uint32_t stream,
				   const struct summary_header *header, uint64_t hash,
				   struct chain_link *link)
{
	const struct summary_run *last = manifest_last(manifest, stream);
	struct summary_run run = { .interval = interval_of(header->totals.min_time),
				   .stream = stream,
				   .first_ordinal =
					   last ? last->end_ordinal : header->first_ordinal,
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

void manifest_remove(struct manifest *manifest, size_t index)
{
	struct summary_run *run = manifest_run(manifest, index);

	memmove(run, run + 1, (manifest_count(manifest) - index - 1) * sizeof(*run));
	manifest->runs.size -= sizeof(*run);
}

/* The two oldest runs of a stream become one that only the monitor itself can answer for. */
static void retire_oldest(struct manifest *manifest)
{
	struct summary_run *runs = manifest->runs.data;
	size_t oldest = 0;

	for (size_t i = 1; i < manifest_count(manifest); i++) {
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
	manifest_remove(manifest, oldest - 1);
}

int manifest_put(struct manifest *manifest, const struct summary_run *run)
{
	struct summary_run *place = manifest_last(manifest, run->stream);

	if (!place || place->first_ordinal != run->first_ordinal) {
		size_t end = stream_end(manifest, run->stream);

		if (!array_extend(&manifest->runs, sizeof(*run)))
			return -ENOMEM;
		place = manifest_run(manifest, end);
		memmove(place + 1, place, (manifest_count(manifest) - end - 1) * sizeof(*run));
	}
	*place = *run;
	if (manifest_count(manifest) > MANIFEST_MOST_RUNS)
		retire_oldest(manifest);
	return 0;
}

/* Keeps the stream's runs that end after `low` and start before `high`. */
static bool keep_between(struct manifest *manifest, uint32_t stream, uint64_t low, uint64_t high)
{
	size_t count = manifest_count(manifest);
	size_t kept = 0;

	for (size_t i = 0; i < count; i++) {
		const struct summary_run *run = manifest_run(manifest, i);

		if (run->stream != stream || (run->end_ordinal > low && run->first_ordinal < high))
			*manifest_run(manifest, kept++) = *run;
	}
	manifest->runs.size = kept * sizeof(struct summary_run);
	return kept < count;
}

bool manifest_drop_ending_by(struct manifest *manifest, uint32_t stream, uint64_t ordinal)
{
	return keep_between(manifest, stream, ordinal, UINT64_MAX);
}

bool manifest_drop_starting_from(struct manifest *manifest, uint32_t stream, uint64_t ordinal)
{
	return keep_between(manifest, stream, 0, ordinal);
}

int manifest_split(const struct manifest *manifest, struct array *newest, struct array *older,
		   struct heartbeat *heartbeat)
{
	size_t count = manifest_count(manifest);

	heartbeat->manifest_min_time = INT64_MAX;
	heartbeat->manifest_max_time = INT64_MIN;
	for (size_t i = 0; i < count; i++) {
		const struct summary_run *run = manifest_run(manifest, i);
		bool is_older = i + MANIFEST_RUNS_IN_HEARTBEAT < count &&
				run[MANIFEST_RUNS_IN_HEARTBEAT].stream == run->stream;

		if (!array_append(is_older ? older : newest, run, sizeof(*run)))
			return -ENOMEM;
		if (is_older) {
			heartbeat->manifest_min_time =
				MIN(heartbeat->manifest_min_time, run->min_time);
			heartbeat->manifest_max_time =
				MAX(heartbeat->manifest_max_time, run->max_time);
		}
	}
	heartbeat->manifest_digest =
		manifest_digest(older->data, ARRAY_COUNT(older, struct summary_run));
	return 0;
}
