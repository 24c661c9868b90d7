/* dss-bench: connects, runs and reports. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"
#include "initiator-tools/bench/options.h"
#include "initiator-tools/bench/report.h"

struct bench {
	struct options options;
	struct dss *connections[RUNNER_MOST_WORKERS];
	size_t connection_count;
	struct checksum_table checksums;
	struct runner runner;
};

static volatile sig_atomic_t interrupted;

static void interrupt(int number)
{
	interrupted = number;
}

static int connect_all(struct bench *bench, size_t count, struct error *error)
{
	const struct options *options = &bench->options;

	do {
		struct dss *dss = dss_new();

		if (!dss)
			return error_set(error, -ENOMEM, "out of memory");
		bench->connections[bench->connection_count++] = dss;
		dss_set_option(dss, DSS_OPTION_RECONNECT_MS, options->reconnect_ns / NS_PER_MS);
		dss_set_option(dss, DSS_OPTION_TIMEOUT_MS, options->timeout_ns / NS_PER_MS);

		int result = dss_connect(dss, options->url);

		if (result)
			return error_set(error, result, "%s", dss_error(dss));
	} while (bench->connection_count < count);
	return 0;
}

static int add_worker(struct bench *bench, struct bench_source *source, struct error *error)
{
	struct worker_pool *pool = &bench->runner.pool;
	size_t number = pool->count++;

	if (worker_init(&pool->workers[number], pool, source, bench->connections[number]))
		return error_set(error, -ENOMEM, "out of memory");
	return 0;
}

static int prepare_work(struct bench *bench, struct error *error)
{
	struct options *options = &bench->options;
	struct bench_geometry lun = { dss_get(bench->connections[0], DSS_PROPERTY_SIZE),
				      dss_get(bench->connections[0], DSS_PROPERTY_SECTOR_SIZE) };
	int result = 0;

	for (size_t i = 0; i < options->load_count && !result; i++) {
		/* Far apart, since a load's random numbers come from counting on from its seed. */
		uint64_t seed = (options->seed * RUNNER_MOST_WORKERS + i) * 0x9e3779b97f4a7c15;

		result = load_fit(&options->loads[i], &lun, seed, error);
		if (!result)
			result = add_worker(bench, &options->loads[i].source, error);
	}
	if (!result && options->replay.path) {
		options->replay.lun = lun;
		bench->runner.replay = &options->replay;
		result = add_worker(bench, &options->replay.source, error);
	}
	if (!result && options->verify) {
		bench->runner.pool.checksums = &bench->checksums;
		result = checksums_open(&bench->checksums, &lun, options->checksums_path,
					options->blank, error);
	}
	return result;
}

static int prepare(struct bench *bench, struct error *error)
{
	struct options *options = &bench->options;
	size_t count = options->load_count + !!options->replay.path;

	if (options->check && access(options->checksums_path, F_OK))
		return error_set(error, -ENOENT, "%s: no such ledger", options->checksums_path);

	int result = options->replay.path ? replay_open(&options->replay, error) : 0;

	if (!result)
		result = connect_all(bench, count, error);
	if (result)
		return result;
	bench->runner = (struct runner){
		.pool = { calloc(count + 1, sizeof(struct bench_worker)),
			  .keep_going = options->keep_going },
		.warm_up_ns = options->warm_up_ns,
		.duration_ns = options->duration_ns,
		.checker = bench->connections[0],
		.interrupted = &interrupted,
	};
	if (!bench->runner.pool.workers)
		return error_set(error, -ENOMEM, "out of memory");
	return prepare_work(bench, error);
}

static int run(struct bench *bench)
{
	/* The first signal ends the run in good order, and a second ends the program. */
	struct sigaction action = { .sa_handler = interrupt, .sa_flags = SA_RESETHAND };

	sigaction(SIGINT, &action, NULL);
	sigaction(SIGTERM, &action, NULL);
	runner_run(&bench->runner);
	if (bench->options.replay.lost)
		cli_warn("%s: its recorder missed %" PRIu64 " requests", bench->options.replay.path,
			 bench->options.replay.lost);
	if (bench->options.json)
		report_json(&bench->runner, dss_name(bench->connections[0]));
	else
		report_text(&bench->runner);
	return bench->runner.pool.failed ? CLI_FAILED : CLI_OK;
}

static void release(struct bench *bench)
{
	for (size_t i = 0; i < bench->connection_count; i++)
		dss_free(bench->connections[i]);
	for (size_t i = 0; i < bench->runner.pool.count; i++)
		worker_free(&bench->runner.pool.workers[i]);
	free(bench->runner.pool.workers);
	checksums_close(&bench->checksums);
	replay_close(&bench->options.replay);
	free(bench->options.url);
}

int main(int argc, char **argv)
{
	struct bench bench = { 0 };
	struct error error;

	options_parse(&bench.options, argc, argv);

	int status = prepare(&bench, &error) ? cli_fail("%s", error.message) : run(&bench);

	release(&bench);
	return cli_finish(status);
}
