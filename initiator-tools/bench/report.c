#include "initiator-tools/bench/report.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"
#include "initiator-tools/cli/arguments.h"

#define ROW "%-12s %-5s %11s %10s %10s %9s %9s %9s\n"

static const char *const kinds[WORKER_KINDS] = { "read", "write", "unmap", "flush" };

struct bench_totals {
	uint64_t requests, bytes, errors;
};

static void add_worker(struct bench_totals *totals, const struct bench_worker *worker)
{
	for (int kind = 0; kind < WORKER_KINDS; kind++)
		totals->requests += worker->tallies[kind].latency.count;
	totals->bytes += worker->tallies[TRACE_READ].bytes + worker->tallies[TRACE_WRITE].bytes;
	totals->errors += worker->errors;
}

static struct bench_totals totals_of(const struct runner *runner)
{
	struct bench_totals totals = { .errors = runner->read_back_errors };

	for (size_t i = 0; i < runner->pool.count; i++)
		add_worker(&totals, &runner->pool.workers[i]);
	return totals;
}

/* A load that came to its own end is rated over its own time. NULL stands for the whole run. */
static double seconds_of(const struct runner *runner, const struct bench_worker *worker)
{
	bool ended = worker && worker->exhausted && worker->last_ns > runner->started_ns;
	uint64_t ns = (ended ? worker->last_ns : runner->ended_ns) - runner->started_ns;

	return (double)MAX(ns, 1) / NS_PER_SECOND;
}

static json_t *describe_rates(const struct bench_totals *totals, double seconds)
{
	return json_pack("{s:f, s:I, s:I, s:f, s:f, s:I}", "seconds", seconds, "requests",
			 (json_int_t)totals->requests, "bytes", (json_int_t)totals->bytes,
			 "requests_per_second", (double)totals->requests / seconds,
			 "bytes_per_second", (double)totals->bytes / seconds, "errors",
			 (json_int_t)totals->errors);
}

static double microseconds(uint64_t ns)
{
	return (double)ns / NS_PER_US;
}

static json_t *describe_tally(const struct bench_tally *tally)
{
	const struct latency *latency = &tally->latency;

	return json_pack("{s:I, s:I, s:{s:f, s:f, s:f, s:f, s:f, s:f}}", "requests",
			 (json_int_t)latency->count, "bytes", (json_int_t)tally->bytes,
			 "latency_us", "mean",
			 microseconds(latency->total_ns / MAX(latency->count, 1)), "p50",
			 microseconds(latency_quantile(latency, 0.5)), "p90",
			 microseconds(latency_quantile(latency, 0.9)), "p99",
			 microseconds(latency_quantile(latency, 0.99)), "p999",
			 microseconds(latency_quantile(latency, 0.999)), "max",
			 microseconds(latency->longest_ns));
}

static json_t *describe_worker(const struct runner *runner, const struct bench_worker *worker)
{
	json_t *load = json_pack("{s:s, s:i}", "name", worker->source->name, "depth",
				 worker->source->depth);
	struct bench_totals totals = { 0 };

	add_worker(&totals, worker);
	json_object_update_new(load, describe_rates(&totals, seconds_of(runner, worker)));
	for (int kind = 0; kind < WORKER_KINDS; kind++)
		json_object_set_new(load, kinds[kind], describe_tally(&worker->tallies[kind]));
	return load;
}

static json_t *describe_checksums(const struct runner *runner,
				  const struct checksum_table *checksums)
{
	return json_pack("{s:I, s:I, s:I, s:I}", "checked_sectors", (json_int_t)checksums->checked,
			 "unknown_sectors", (json_int_t)checksums->first_seen, "wrong_sectors",
			 (json_int_t)checksums->wrong, "read_backs",
			 (json_int_t)runner->read_backs);
}

void report_json(const struct runner *runner, const char *url)
{
	const struct worker_pool *pool = &runner->pool;
	struct bench_totals totals = totals_of(runner);
	json_t *report = json_pack("{s:s}", "url", url), *loads = json_array();

	for (size_t i = 0; i < pool->count; i++)
		json_array_append_new(loads, describe_worker(runner, &pool->workers[i]));
	json_object_update_new(report, describe_rates(&totals, seconds_of(runner, NULL)));
	json_object_update_new(
		report,
		json_pack("{s:f, s:I, s:o, s:o?}", "cpu_seconds",
			  (double)runner->cpu_ns / NS_PER_SECOND, "reconnects",
			  (json_int_t)runner_reconnects(runner), "loads", loads, "verify",
			  pool->checksums ? describe_checksums(runner, pool->checksums) : NULL));
	arguments_print_json(report);
}

static void print_worker(const struct runner *runner, const struct bench_worker *worker)
{
	double seconds = seconds_of(runner, worker);

	for (int kind = 0; kind < WORKER_KINDS; kind++) {
		const struct bench_tally *tally = &worker->tallies[kind];
		const struct latency *latency = &tally->latency;

		if (latency->count)
			printf(ROW, worker->source->name, kinds[kind],
			       units_count(latency->count).text,
			       units_count((double)latency->count / seconds).text,
			       units_size((double)tally->bytes / seconds).text,
			       units_duration(latency_quantile(latency, 0.5)).text,
			       units_duration(latency_quantile(latency, 0.99)).text,
			       units_duration(latency->longest_ns).text);
	}
}

void report_text(const struct runner *runner)
{
	const struct checksum_table *checksums = runner->pool.checksums;
	struct bench_totals totals = totals_of(runner);

	if (totals.requests)
		printf(ROW, "load", "kind", "requests", "a second", "data/s", "median", "p99",
		       "longest");
	for (size_t i = 0; i < runner->pool.count; i++)
		print_worker(runner, &runner->pool.workers[i]);
	if (runner->pool.count || totals.errors)
		printf("time %s, errors %" PRIu64 ", reconnections %" PRIu64 "\n",
		       units_duration(runner->ended_ns - runner->started_ns).text, totals.errors,
		       runner_reconnects(runner));
	if (checksums)
		printf("sectors verified %s, wrong %s, of unknown content %s\n",
		       units_count(checksums->checked).text, units_count(checksums->wrong).text,
		       units_count(checksums->first_seen).text);
}
