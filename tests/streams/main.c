/* Writes 32 streams as fast as a store takes them, and reports each time more has become durable.
 */
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/cli.h"
#include "common/clock.h"
#include "tests/streams/store.h"
#include "tests/support/random.h"

static const char help[] =
	"usage: streams volume|logs PATH CAPACITY BUFFER COMMIT-INTERVAL\n"
	"Formats the device PATH, or fills the folder PATH, and writes until SIGTERM. Prints the\n"
	"durable bytes and the reads so far at each commit. SIGUSR1 starts a reader.\n\n"
	"Example: streams volume disk.img 4G 256M 500ms\n";

static atomic_bool stopping;
static atomic_bool reading;
static _Atomic uint64_t reads;

static void take_signal(int number)
{
	*(number == SIGUSR1 ? &reading : &stopping) = true;
}

static void *read_greedily(void *argument)
{
	struct store *store = argument;
	uint64_t seed = 2;

	while (!stopping) {
		if (reading)
			reads += store->read(store, &seed);
		else
			poll(NULL, 0, 50);
	}
	return NULL;
}

/* Stream n is n + 1 times as fast as the first. */
static unsigned int choose_stream(uint64_t *seed)
{
	uint64_t ticket = random_below(seed, STREAMS * (STREAMS + 1) / 2);
	unsigned int stream = 0;

	while (ticket > stream)
		ticket -= ++stream;
	return stream;
}

static void write_streams(struct store *store)
{
	static uint64_t record[2 * MEAN_RECORD / sizeof(uint64_t)];
	uint64_t reported = 0;
	uint64_t seed = 1;

	for (size_t i = 0; i < sizeof(record) / sizeof(record[0]); i++)
		record[i] = random_next(&seed);
	while (!stopping) {
		unsigned int stream = choose_stream(&seed);

		store->append(store, stream, record, 1 + random_below(&seed, sizeof(record)));

		uint64_t durable = store->durable_bytes(store);

		if (durable != reported) {
			printf("%" PRIu64 " %" PRIu64 "\n", reported = durable, (uint64_t)reads);
			fflush(stdout);
		}
	}
}

int main(int argc, char **argv)
{
	pthread_t reader;

	while (cli_next_option(argc, argv, "", (const struct option[]){ { 0 } }, help) != -1)
		continue;
	cli_expect_operands(argc, argv, 5, 5, "volume|logs PATH CAPACITY BUFFER COMMIT-INTERVAL");
	argv += optind;

	struct store_settings settings = {
		.path = argv[1],
		.capacity = cli_size("CAPACITY", argv[2]),
		.buffer_size = cli_size("BUFFER", argv[3]),
		.commit_interval_ms = cli_duration("COMMIT-INTERVAL", argv[4]) / NS_PER_MS,
	};
	struct store *store = strcmp(argv[0], "logs") == 0 ? log_store_open(&settings)
							   : volume_store_open(&settings);
	struct sigaction action = { .sa_handler = take_signal, .sa_flags = SA_RESTART };

	sigaction(SIGTERM, &action, NULL);
	sigaction(SIGUSR1, &action, NULL);
	if (pthread_create(&reader, NULL, read_greedily, store))
		return cli_fail("cannot start a thread");
	write_streams(store);
	pthread_join(reader, NULL);
	store->close(store);
	return cli_finish(CLI_OK);
}
