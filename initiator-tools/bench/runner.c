#include "initiator-tools/bench/runner.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"

#define LONGEST_WAIT_NS (100 * NS_PER_MS)

static uint64_t requests_of(const struct crew *crew)
{
	uint64_t requests = 0;

	for (size_t i = 0; i < crew->count; i++)
		for (int kind = 0; kind < WORKER_KINDS; kind++)
			requests += crew->workers[i].tallies[kind].latency.count;
	return requests;
}

uint64_t runner_reconnects(const struct runner *runner)
{
	uint64_t most = 0;

	for (size_t i = 0; i < runner->crew.count; i++) {
		uint64_t count = dss_get(runner->crew.workers[i].dss, DSS_PROPERTY_RECONNECTS);

		most = MAX(most, count);
	}
	return most;
}

static void wait_for_answers(struct crew *crew, uint64_t patience_ns)
{
	struct pollfd watched[RUNNER_MOST_WORKERS];
	int patience_ms = howmany(patience_ns, NS_PER_MS);

	/* One connection needs no dss_fd(), and saves its system calls. */
	if (crew->count == 1) {
		dss_wait(crew->workers->dss, patience_ms);
		return;
	}
	for (size_t i = 0; i < crew->count; i++)
		watched[i] = (struct pollfd){ dss_fd(crew->workers[i].dss), POLLIN, 0 };
	poll(watched, crew->count, patience_ms);
	for (size_t i = 0; i < crew->count; i++)
		if (watched[i].revents || watched[i].fd < 0)
			dss_process(crew->workers[i].dss);
}

static void drain(struct crew *crew)
{
	for (size_t i = 0; i < crew->count; i++)
		while (crew->workers[i].in_flight)
			wait_for_answers(crew, LONGEST_WAIT_NS);
}

static void read_back(struct runner *runner)
{
	struct ledger *ledger = runner->crew.ledger;
	struct worker *worker = calloc(1, sizeof(*worker));
	struct crew crew = runner->crew;
	struct progress progress;

	crew.workers = worker;
	crew.count = 1;
	if (!worker || worker_init(worker, &crew, &ledger->source, runner->checker))
		exit(cli_fail("out of memory"));
	progress_finish(&runner->progress);
	progress_start(&progress, "Reading back", PROGRESS_BYTES);
	ledger_rewind(ledger);
	for (;;) {
		worker_fill(worker, clock_monotonic_ns());
		if (!worker->in_flight)
			break;
		wait_for_answers(&crew, LONGEST_WAIT_NS);
		progress_update(&progress, ledger->next_sector * ledger->lun.sector_size,
				ledger->lun.size);
	}
	progress_finish(&progress);
	runner->read_backs++;
	runner->read_back_errors += worker->errors;
	crew.workers = runner->crew.workers;
	crew.count = runner->crew.count;
	runner->crew = crew;
	worker_free(worker);
	free(worker);
}

/* Endless loads go on for as long as any other does. */
static bool is_finished(const struct crew *crew)
{
	bool any_ends = !crew->count;

	for (size_t i = 0; i < crew->count; i++) {
		if (crew->workers[i].source->endless)
			continue;
		if (!worker_is_done(&crew->workers[i]))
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
		done = requests_of(&runner->crew);
	progress_update(&runner->progress, done, total);
}

static void run_phase(struct runner *runner, uint64_t duration_ns)
{
	struct crew *crew = &runner->crew;
	uint64_t now_ns = clock_monotonic_ns(), reconnects = runner_reconnects(runner);
	uint64_t end_ns = duration_ns ? now_ns + duration_ns : UINT64_MAX;

	for (; now_ns < end_ns && !*runner->interrupted; now_ns = clock_monotonic_ns()) {
		uint64_t wake_ns = MIN(end_ns, now_ns + LONGEST_WAIT_NS);

		for (struct worker *each = crew->workers; each < crew->workers + crew->count;
		     each++) {
			worker_fill(each, now_ns);
			if (each->due_ns > now_ns)
				wake_ns = MIN(wake_ns, each->due_ns);
		}
		if (crew->stopping || is_finished(crew))
			break;
		wait_for_answers(crew, wake_ns - now_ns);
		show_progress(runner);

		/* Now, before new writes cover the trace of any that the target lost. */
		if (crew->ledger && runner_reconnects(runner) != reconnects) {
			drain(crew);
			reconnects = runner_reconnects(runner);
			read_back(runner);
		}
	}
}

void runner_run(struct runner *runner)
{
	struct crew *crew = &runner->crew;

	progress_start(&runner->progress, runner->replay ? "Replaying" : "Requests",
		       runner->replay ? PROGRESS_BYTES : PROGRESS_ITEMS);
	if (runner->warm_up_ns)
		run_phase(runner, runner->warm_up_ns);
	for (size_t i = 0; i < crew->count; i++)
		memset(crew->workers[i].tallies, 0, sizeof(crew->workers[i].tallies));

	uint64_t cpu_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID);

	runner->started_ns = clock_monotonic_ns();
	run_phase(runner, runner->duration_ns);
	drain(crew);
	runner->ended_ns = clock_monotonic_ns();
	runner->cpu_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID) - cpu_ns;
	if (crew->ledger && !crew->stopping)
		read_back(runner);
	progress_finish(&runner->progress);
}
