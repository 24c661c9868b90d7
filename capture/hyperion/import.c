/* hyperion import */
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/time.h>

#include "capture/hyperion/commands.h"
#include "capture/hyperion/destination.h"
#include "capture/hyperion/inputs.h"
#include "capture/hyperion/known.h"
#include "capture/hyperion/report.h"
#include "capture/packet/reader.h"
#include "capture/packet/thinner.h"
#include "capture/writer/writer.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/progress.h"

#define BATCH 256
#define TICK_US 100000

static const char help[] =
	"usage: hyperion import --volume V [--stream NAME] [OPTION]... FILE|FOLDER...\n"
	"\n"
	"Stores and indexes pcap and pcapng files, plain, gzip or zstd; - is standard input.\n"
	"Files go in by the time of their first packet, less what the stream has of them already.\n"
	"A file that is cut off or damaged gives the whole packets before the fault, and status 1.\n"
	"\n" SOURCE_HELP
	"  --stream NAME    the stream to add to, made if need be (default: import)\n"
	"  --keep-order     take the files in the order given\n"
	"  --again          store a file even if the stream has it\n"
	"  --flow-cutoff SIZE\n"
	"                   keep only the first SIZE of each flow\n"
	"  --drop-duplicates\n"
	"                   leave out the copies that a mirror port makes of a packet\n"
	"  --duplicate-window T\n"
	"                   how soon a copy follows (default 2ms)\n"
	"\n"
	"Examples:\n"
	"  hyperion import --volume packets.vol monday.pcap tuesday.pcapng.gz captures/\n"
	"  tcpdump -i eth0 -w - | hyperion import --volume packets.vol --stream eth0 -\n";

enum {
	OPTION_KEEP_ORDER = FIRST_OWN_OPTION,
	OPTION_AGAIN,
	OPTION_FLOW_CUTOFF,
	OPTION_DROP_DUPLICATES,
	OPTION_DUPLICATE_WINDOW,
};

static const struct option options[] = {
	SOURCE_OPTIONS,
	{ "stream", required_argument, NULL, OPTION_STREAM },
	{ "keep-order", no_argument, NULL, OPTION_KEEP_ORDER },
	{ "again", no_argument, NULL, OPTION_AGAIN },
	{ "flow-cutoff", required_argument, NULL, OPTION_FLOW_CUTOFF },
	{ "drop-duplicates", no_argument, NULL, OPTION_DROP_DUPLICATES },
	{ "duplicate-window", required_argument, NULL, OPTION_DUPLICATE_WINDOW },
	{ 0 },
};

struct import {
	struct archive_source source;
	const char *stream;
	bool keep_order;
	bool again;
	struct thinner_settings thinning;

	struct archive *archive;
	struct archive_store *store;
	struct thinner *thinner;
	struct known_prefix known;	       /* of the file being read */
	struct archive_gap thinned[THIN_KEEP]; /* since the last tick */
	uint64_t thinned_packets[THIN_KEEP];
	uint64_t packets; /* handed to the store */
	json_t *files;
	int store_failure;
	struct error store_problem;
	int status;
};

static volatile sig_atomic_t tick_due;
static volatile sig_atomic_t interrupted;

static void on_signal(int number)
{
	if (number == SIGALRM)
		tick_due = 1;
	else
		interrupted = 1;
}

/* The timer breaks a wait for input, so that packets from a quiet pipe are stored on time. */
static void watch_signals(bool on)
{
	struct sigaction tick = { .sa_handler = on_signal };
	struct sigaction stop = { .sa_handler = on_signal, .sa_flags = SA_RESETHAND };
	struct timeval period = { .tv_usec = on ? TICK_US : 0 };

	if (on) {
		sigaction(SIGALRM, &tick, NULL);
		sigaction(SIGINT, &stop, NULL);
		sigaction(SIGTERM, &stop, NULL);
	}
	setitimer(ITIMER_REAL, &(struct itimerval){ period, period }, NULL);
}

static void note_thinned(struct archive_gap *gap, int64_t time)
{
	gap->first = gap->packets ? MIN(gap->first, time) : time;
	gap->last = gap->packets ? MAX(gap->last, time) : time;
	gap->packets++;
}

static void store_batch(struct import *import, struct packet *packets, int count)
{
	struct thinner *thinner = import->thinner;
	enum thinning verdicts[BATCH];
	int kept = 0;

	if (thinner)
		thinner_classify(thinner, packets, count, verdicts);
	/* Those before the first that is left out need not move. */
	while (import->known.ended && kept < count && (!thinner || verdicts[kept] == THIN_KEEP))
		kept++;
	for (int i = kept; i < count; i++) {
		if (!thinner || verdicts[i] == THIN_KEEP) {
			if (import->known.ended || !known_prefix_has(&import->known, &packets[i]))
				packets[kept++] = packets[i];
		} else if (import->known.ended || !import->known.packets) {
			/* Among packets that are known, an earlier import has counted it. */
			note_thinned(&import->thinned[verdicts[i]], packets[i].time);
		}
	}
	import->packets += kept;
	import->store_failure = import->store->operations->add(import->store, packets, kept,
							       &import->store_problem);
}

static void tick(struct import *import)
{
	const struct archive_store_operations *store = import->store->operations;

	for (int reason = 0; reason < THIN_KEEP && !import->store_failure; reason++) {
		struct archive_gap *gap = &import->thinned[reason];

		gap->cause = reason == THIN_CUTOFF ? GAP_CUTOFF : GAP_DUPLICATE;
		if (gap->packets)
			import->store_failure =
				store->add_gap(import->store, gap, &import->store_problem);
		import->thinned_packets[reason] += gap->packets;
		gap->packets = 0;
	}
	if (!import->store_failure)
		import->store_failure = store->tick(import->store, &import->store_problem);
}

static int store_file(struct import *import, struct packet_reader *reader, const char *path,
		      struct error *error)
{
	struct packet_reader_progress done;
	struct packet packets[BATCH];
	struct progress progress;
	int count = 1;

	progress_start(&progress, path, PROGRESS_BYTES);
	watch_signals(true);
	while ((count > 0 || count == -EINTR) && !interrupted && !import->store_failure) {
		count = packet_reader_next(reader, packets, BATCH, error);
		if (count > 0)
			store_batch(import, packets, count);
		if (!tick_due)
			continue;
		tick_due = 0;
		tick(import);
		done = packet_reader_progress(reader);
		progress_update(&progress, done.bytes_read, done.bytes_total);
	}
	watch_signals(false);
	tick(import);
	progress_finish(&progress);
	done = packet_reader_progress(reader);
	if (done.skipped_secrets)
		cli_warn(
			"%s: its decryption secrets are not archived; keep this file to decrypt these packets",
			path);
	if (done.times_clamped)
		cli_warn(
			"%s: %s packets were dated before 1970 or after 2262, and now have that limit as their time",
			path, units_count(done.times_clamped).text);
	if (count && interrupted)
		return error_set(error, -EINTR, "%s: interrupted after %s packets, which are kept",
				 path, units_count(done.packets).text);
	return count < 0 && count != -EINTR ? count : 0;
}

static void warn_of_known(const struct import *import, const char *path, uint64_t added)
{
	const struct known_prefix *known = &import->known;

	if (known->packets && !added)
		cli_warn("%s: stream '%s' has it already; --again would store it twice", path,
			 import->stream);
	else if (known->packets)
		cli_warn("%s: stream '%s' had its first %s packets already, and got the other %s",
			 path, import->stream, units_count(known->packets).text,
			 units_count(added).text);
	else if (*known->other_stream && strcmp(known->other_stream, import->stream) != 0)
		cli_warn(
			"%s: stream '%s' has its first packet too, so a query of both may show packets twice",
			path, known->other_stream);
}

static void import_file(struct import *import, const struct input *input)
{
	uint64_t before = import->packets;
	struct packet_reader *reader;
	struct error error;
	int result = packet_reader_open(input->path, &reader, &error);

	import->known = (struct known_prefix){ .archive = import->archive,
					       .stream = import->stream,
					       .ended = import->again };
	if (!result) {
		result = store_file(import, reader, input->path, &error);
		packet_reader_close(reader);
	}
	known_prefix_end(&import->known);
	warn_of_known(import, input->path, import->packets - before);
	if (result)
		import->status = cli_fail("%s", error.message);
	json_array_set_new(import->files, input->place,
			   json_pack("{so? sI sI sb so?}", "file", json_string(input->path),
				     "packets", (json_int_t)(import->packets - before),
				     "known_packets", (json_int_t)import->known.packets, "whole",
				     !result, "problem",
				     result ? json_string(error.message) : NULL));
}

static int store_files(struct import *import, const struct array *inputs, json_t **outcome)
{
	const struct input *input = inputs->data;
	size_t left = ARRAY_COUNT(inputs, *input);
	struct error error;

	if (archive_store_open(import->archive,
			       &(struct archive_store_request){ .stream = import->stream },
			       &import->store, &error))
		return cli_fail("%s", error.message);
	for (size_t i = 0; i < left; i++)
		json_array_append_new(import->files, json_null());
	for (; left && !interrupted && !import->store_failure; left--, input++)
		import_file(import, input);
	if (left && interrupted)
		import->status = cli_fail("interrupted before %s", input->path);
	for (size_t i = json_array_size(import->files); i--;)
		if (json_is_null(json_array_get(import->files, i)))
			json_array_remove(import->files, i);
	if (import->store->operations->finish(import->store, outcome, &error))
		return cli_fail("%s", error.message);
	import->status = destination_warn(*outcome) ?: import->status;
	return import->store_failure ? cli_fail("%s", import->store_problem.message) : CLI_OK;
}

static int import_files(struct import *import, char **paths, json_t **outcome)
{
	struct destination destination;
	struct array inputs = { 0 };
	struct error error;
	int status;

	if (thinner_create(&import->thinning, &import->thinner, &error))
		return cli_fail("%s", error.message);
	import->status = inputs_gather(paths, &inputs);
	if (!import->keep_order)
		inputs_sort_by_time(&inputs);
	status = inputs.size ? destination_open(&import->source, &destination) : CLI_FAILED;
	if (!status) {
		import->archive = destination.archive;
		status = store_files(import, &inputs, outcome);
		status = destination_close(&destination) ?: status;
	}
	inputs_free(&inputs);
	thinner_destroy(import->thinner);
	return status;
}

static void print_outcome(const struct import *import, const json_t *outcome, uint64_t elapsed)
{
	const uint64_t *thinned = import->thinned_packets;

	if (import->source.json) {
		json_t *summary =
			json_pack("{ss sO sO sf sO sI sI sO}", "stream", import->stream, "packets",
				  json_object_get(outcome, "packets"), "bytes",
				  json_object_get(outcome, "bytes"), "seconds",
				  (double)elapsed / NS_PER_SECOND, "files", import->files,
				  "cutoff_packets", (json_int_t)thinned[THIN_CUTOFF],
				  "duplicate_packets", (json_int_t)thinned[THIN_DUPLICATE],
				  "overwritten", json_object_get(outcome, "overwritten"));

		print_json(summary);
		json_decref(summary);
		return;
	}
	printf("Imported %s packets (%s) into stream '%s' in %s\n",
	       units_count(number_in(outcome, "packets")).text,
	       units_size(number_in(outcome, "bytes")).text, import->stream,
	       units_duration(elapsed).text);
	if (import->thinning.flow_cutoff)
		printf("Left out %s packets beyond the flow cutoff\n",
		       units_count(thinned[THIN_CUTOFF]).text);
	if (import->thinning.drop_duplicates)
		printf("Left out %s duplicates\n", units_count(thinned[THIN_DUPLICATE]).text);
}

static void set_thinning(struct import *import, const char *option, const char *key)
{
	struct error error;

	if (thinner_settings_set(&import->thinning, key, optarg, &error))
		cli_misuse("%s: %s", option, error.message);
}

static void take_option(struct import *import, int option)
{
	if (option == OPTION_STREAM)
		import->stream = optarg;
	else if (option == OPTION_FLOW_CUTOFF)
		set_thinning(import, "--flow-cutoff", "flow_cutoff");
	else if (option == OPTION_DUPLICATE_WINDOW)
		set_thinning(import, "--duplicate-window", "duplicate_window");
	else
		source_option(&import->source, option);
	import->keep_order |= option == OPTION_KEEP_ORDER;
	import->again |= option == OPTION_AGAIN;
	import->thinning.drop_duplicates |=
		option == OPTION_DROP_DUPLICATES || option == OPTION_DUPLICATE_WINDOW;
}

int import_main(int argc, char **argv)
{
	struct import import = { .stream = "import",
				 .thinning = THINNER_DEFAULTS,
				 .files = json_array() };
	uint64_t started = clock_monotonic_ns();
	json_t *outcome = NULL;
	int option;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1)
		take_option(&import, option);
	cli_expect_operands(argc, argv, 1, -1, "FILE");
	if (!import.source.socket)
		source_require_volume(&import.source);

	int status = import_files(&import, argv + optind, &outcome);

	if (!status)
		print_outcome(&import, outcome, clock_monotonic_ns() - started);
	json_decref(outcome);
	json_decref(import.files);
	return status ? status : import.status;
}
