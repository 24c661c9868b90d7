#include "initiator-tools/bench/runner.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"

#define LONGEST_WAIT_NS (100 * NS_PER_MS)

static uint64_t requests_of(const struct worker_pool *pool)
{
	uint64_t requests = 0;

	for (size_t i = 0; i < pool->count; i++)
		for (int kind = 0; kind < WORKER_KINDS; kind++)
			requests += pool->workers[i].tallies[kind].latency.count;
	return requests;
}

uint64_t runner_reconnects(const struct runner *runner)
{
	uint64_t most = 0;

	for (size_t i = 0; i < runner->pool.count; i++) {
		uint64_t count = dss_get(runner->pool.workers[i].dss, DSS_PROPERTY_RECONNECTS);

		most = MAX(most, count);
	}
	return most;
}

static void wait_for_answers(struct worker_pool *pool, uint64_t timeout_ns)
{
	struct pollfd watched[RUNNER_MOST_WORKERS];
	int timeout_ms = howmany(timeout_ns, NS_PER_MS);

	/* One connection needs no dss_fd(), and saves its system calls. */
	if (pool->count == 1) {
		dss_wait(pool->workers->dss, timeout_ms);
		return;
	}
	for (size_t i = 0; i < pool->count; i++)
		watched[i] = (struct pollfd){ dss_fd(pool->workers[i].dss), POLLIN, 0 };
	poll(watched, pool->count, timeout_ms);
	for (size_t i = 0; i < pool->count; i++)
		if (watched[i].revents || watched[i].fd < 0)
			dss_process(pool->workers[i].dss);
}

static void drain(struct worker_pool *pool)
{
	for (size_t i = 0; i < pool->count; i++)
		while (pool->workers[i].in_flight)
			wait_for_answers(pool, LONGEST_WAIT_NS);
}

static void read_back(struct runner *runner)
{
	struct checksum_table *checksums = runner->pool.checksums;
	struct bench_worker *worker = calloc(1, sizeof(*worker));
	struct worker_pool pool = runner->pool;
	struct progress progress;

	pool.workers = worker;
	pool.count = 1;
	if (!worker || worker_init(worker, &pool, &checksums->source, runner->checker))
		exit(cli_fail("out of memory"));
	progress_finish(&runner->progress);
	progress_start(&progress, "Reading back", PROGRESS_BYTES);
	checksums_rewind(checksums);
	for (;;) {
		worker_fill(worker, clock_monotonic_ns());
		if (!worker->in_flight)
			break;
		wait_for_answers(&pool, LONGEST_WAIT_NS);
		progress_update(&progress, checksums->next_sector * checksums->lun.sector_size,
				checksums->lun.size);
	}
	progress_finish(&progress);
	runner->read_backs++;
	runner->read_back_errors += worker->errors;
	pool.workers = runner->pool.workers;
	pool.count = runner->pool.count;
	runner->pool = pool;
	worker_free(worker);
	free(worker);
}

/* Endless loads go on for as long as any other does. */
static bool is_finished(const struct worker_pool *pool)
{
	bool any_ends = !pool->count;

	for (size_t i = 0; i < pool->count; i++) {
		if (pool->workers[i].source->endless)
			continue;
		if (!worker_is_done(&pool->workers[i]))
			return false;
		any_ends = true;
	}
	return any_ends;
}

static void show_progress(struct runner *runner)
{
	uint64_t done = 0, total = 0;

	if (!runner->progress.enabled)
		return;
	if (runner->replay)
		trace_position(runner->replay->reader, &done, &total);
	else
		done = requests_of(&runner->pool);
	progress_update(&runner->progress, done, total);
}

static void run_phase(struct runner *runner, uint64_t duration_ns)
{
	struct worker_pool *pool = &runner->pool;
	uint64_t now_ns = clock_monotonic_ns(), reconnects = runner_reconnects(runner);
	uint64_t end_ns = duration_ns ? now_ns + duration_ns : UINT64_MAX;

	for (; now_ns < end_ns && !*runner->interrupted; now_ns = clock_monotonic_ns()) {
		uint64_t wake_ns = MIN(end_ns, now_ns + LONGEST_WAIT_NS);

		for (struct bench_worker *each = pool->workers; each < pool->workers + pool->count;
		     each++) {
			worker_fill(each, now_ns);
			if (each->due_ns > now_ns)
				wake_ns = MIN(wake_ns, each->due_ns);
		}
		if (pool->stopping || is_finished(pool))
			break;
		wait_for_answers(pool, wake_ns - now_ns);
		show_progress(runner);

		/* Now, before new writes cover the trace of any that the target lost. */
		if (pool->checksums && runner_reconnects(runner) != reconnects) {
			drain(pool);
			reconnects = runner_reconnects(runner);
			read_back(runner);
		}
	}
}

void runner_run(struct runner *runner)
{
	struct worker_pool *pool = &runner->pool;

	progress_start(&runner->progress, runner->replay ? "Replaying" : "Requests",
		       runner->replay ? PROGRESS_BYTES : PROGRESS_ITEMS);
	if (runner->warm_up_ns)
		run_phase(runner, runner->warm_up_ns);
	for (size_t i = 0; i < pool->count; i++)
		memset(pool->workers[i].tallies, 0, sizeof(pool->workers[i].tallies));

	uint64_t cpu_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID);

	runner->started_ns = clock_monotonic_ns();
	run_phase(runner, runner->duration_ns);
	drain(pool);
	runner->ended_ns = clock_monotonic_ns();
	runner->cpu_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID) - cpu_ns;
	if (pool->checksums && !pool->stopping)
		read_back(runner);
	progress_finish(&runner->progress);
}
