/* dss-bench's command line. */
#pragma once

#include "initiator-tools/bench/load.h"
#include "initiator-tools/bench/runner.h"

struct options {
	char *url; /* the caller frees it */
	struct load loads[RUNNER_MOST_WORKERS - 1];
	size_t load_count;
	struct bench_replay replay; /* if it has a path */
	uint64_t duration_ns, warm_up_ns, reconnect_ns, timeout_ns, seed;
	const char *checksums_path;
	bool overwrite, verify, blank, check, keep_going, json;
};

/* Exits on misuse. */
void options_parse(struct options *options, int argc, char **argv);
