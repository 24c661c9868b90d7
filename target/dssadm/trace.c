#include <errno.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/bytes.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/progress.h"
#include "common/trace/trace.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/interrupt.h"

#define WAKE_MS 100
/* Within a record, as common/trace/trace.h lays it out. */
#define LENGTH_OFFSET 16
#define OPERATION_OFFSET 24

static const char help[] =
	"usage: dssadm trace SSD [OPTION]...\n"
	"Records a served cache's requests with their classes, and no data, until interrupted.\n"
	"'dssadm advise' and dss-bench read the result.\n\n"
	"  -w, --write FILE  write to FILE (default: standard output)\n"
	"  --backing HDD     only this LUN\n"
	"  --duration TIME   end after this long\n"
	"  --count N         end after N requests\n"
	"  --json            with -w, print the totals as JSON\n\n"
	"Examples:\n"
	"  dssadm trace /dev/nvme0n1 --duration 1h -w day.trace\n"
	"  dssadm trace /dev/nvme0n1 --count 1000000 | zstd >day.trace.zst\n";

struct recording {
	const char *path;
	uint64_t duration_ns, limit;
	int source;
	FILE *out;
	uint64_t requests, lost;
};

/* False at the end of the stream. */
static bool copy_records(struct recording *recording)
{
	uint8_t bytes[2048 * TRACE_RECORD_SIZE];
	ssize_t count = read(recording->source, bytes, sizeof(bytes));
	size_t at = 0;

	if (count > 0 && count % TRACE_RECORD_SIZE)
		count += recv(recording->source, bytes + count,
			      TRACE_RECORD_SIZE - count % TRACE_RECORD_SIZE, MSG_WAITALL);
	for (; (ssize_t)(at + TRACE_RECORD_SIZE) <= count && recording->requests < recording->limit;
	     at += TRACE_RECORD_SIZE) {
		if (bytes[at + OPERATION_OFFSET] == TRACE_LOST)
			recording->lost += load_le64(bytes + at + LENGTH_OFFSET);
		else
			recording->requests++;
	}
	return at && fwrite(bytes, at, 1, recording->out) == 1 &&
	       recording->requests < recording->limit;
}

static void record(struct recording *recording)
{
	struct pollfd events[] = { { .fd = recording->source, .events = POLLIN },
				   { .fd = interrupt_descriptor(), .events = POLLIN } };
	uint64_t start = clock_monotonic_ns();
	uint8_t header[TRACE_HEADER_SIZE];
	struct progress progress;

	if (recv(recording->source, header, sizeof(header), MSG_WAITALL) != sizeof(header))
		return;
	fwrite(header, sizeof(header), 1, recording->out);
	fflush(recording->out);
	progress_start(&progress, "Recording requests", PROGRESS_ITEMS);
	do {
		poll(events, ARRAY_LENGTH(events), WAKE_MS);
		/* tgtd then sends what it still holds, and hangs up. */
		if (events[1].revents || clock_monotonic_ns() - start >= recording->duration_ns) {
			shutdown(recording->source, SHUT_WR);
			events[1].fd = -1;
		}
		progress_update(&progress, recording->requests, 0);
	} while (!events[0].revents || copy_records(recording));
	progress_finish(&progress);
}

static int finish(struct recording *recording, bool json)
{
	if (recording->path && (ferror(recording->out) | fclose(recording->out)))
		return cli_fail("cannot write %s: %s", recording->path, strerror(errno));
	if (json)
		printf("{\"requests\": %ju, \"lost\": %ju}\n", (uintmax_t)recording->requests,
		       (uintmax_t)recording->lost);
	else if (recording->path)
		printf("Recorded %s requests in %s\n", units_count(recording->requests).text,
		       recording->path);
	if (recording->lost)
		cli_warn("%s requests are missing, because the output was too slow",
			 units_count(recording->lost).text);
	return CLI_OK;
}

int trace_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "write", required_argument, NULL, 'w' },
		{ "backing", required_argument, NULL, 'b' },
		{ "duration", required_argument, NULL, 'd' },
		{ "count", required_argument, NULL, 'n' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct recording recording = { .duration_ns = UINT64_MAX, .limit = UINT64_MAX };
	const char *disk = NULL;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "w:", flags, help)) != -1) {
		if (option == 'w')
			recording.path = strcmp(optarg, "-") != 0 ? optarg : NULL;
		if (option == 'b')
			disk = optarg;
		if (option == 'd')
			recording.duration_ns = cli_duration("--duration", optarg);
		if (option == 'n')
			recording.limit = cli_number("--count", optarg, 1, UINT64_MAX);
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 1, "SSD");
	if (!recording.path && (json || isatty(STDOUT_FILENO)))
		cli_misuse("a trace is binary; give -w FILE");

	json_t *result =
		client_call_server(argv[optind], request_new("trace", disk), &recording.source);

	if (!result)
		return CLI_FAILED;
	json_decref(result);
	/* Never an existing file: a slip of the hand could name the cache or a disk. */
	recording.out = recording.path ? fopen(recording.path, "wxe") : stdout;
	if (!recording.out)
		return cli_fail("cannot create %s: %s", recording.path, strerror(errno));
	record(&recording);
	return finish(&recording, json);
}
