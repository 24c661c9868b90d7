/* Runs the workers together until the time is up, those with an end have ended, or one fails. */
#pragma once

#include <signal.h>

#include "common/progress.h"
#include "initiator-tools/bench/replay.h"
#include "initiator-tools/bench/worker.h"

#define RUNNER_MOST_WORKERS 64

struct runner {
	struct worker_pool pool;
	uint64_t warm_up_ns, duration_ns; /* a duration of 0 has no limit */
	struct dss *checker; /* the connection that reads back, under a checksum table */
	const struct bench_replay *replay; /* or NULL; for progress */
	const volatile sig_atomic_t *interrupted;

	uint64_t started_ns, ended_ns, cpu_ns; /* of the measured part */
	uint64_t read_backs, read_back_errors;
	struct progress progress;
};

/* With a checksum table, everything is read back after each reconnection and at the end. */
void runner_run(struct runner *runner);
uint64_t runner_reconnects(const struct runner *runner);
