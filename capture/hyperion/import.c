/* hyperion import */
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/time.h>

#include "capture/hyperion/commands.h"
#include "capture/hyperion/options.h"
#include "capture/hyperion/report.h"
#include "capture/packet/reader.h"
#include "capture/writer/writer.h"
#include "common/clock.h"
#include "common/progress.h"

#define BATCH 256
#define TICK_US 100000

static const char help[] =
	"usage: hyperion import --volume V [--stream NAME] FILE...\n"
	"\n"
	"Stores and indexes pcap and pcapng files, plain, gzip or zstd; - is standard input.\n"
	"A file that is cut off or damaged gives the whole packets before the fault, and status 1.\n"
	"\n" VOLUME_HELP
	"  --stream NAME    the stream to add to, made if need be (default: import)\n"
	"\n"
	"Examples:\n"
	"  hyperion import --volume packets.vol monday.pcap tuesday.pcapng.gz\n"
	"  tcpdump -i eth0 -w - | hyperion import --volume packets.vol --stream eth0 -\n";

static const struct option options[] = {
	VOLUME_OPTIONS,
	{ "stream", required_argument, NULL, OPTION_STREAM },
	{ 0 },
};

struct import {
	struct archive_feed *feed;
	json_t *files;
	uint64_t packets;
	uint64_t bytes;
	uint64_t too_large;
	int64_t earliest;
	int volume_failure;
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

static void store_batch(struct import *import, const struct packet *packets, int count)
{
	for (const struct packet *packet = packets; packet < packets + count; packet++) {
		int result = archive_feed_add(import->feed, packet);

		if (result == -EMSGSIZE) {
			archive_feed_gap(import->feed, GAP_TOO_LARGE, packet->time, packet->time,
					 1);
			import->too_large++;
		} else if (result) {
			import->volume_failure = result;
			return;
		} else {
			import->packets++;
			import->bytes += packet->captured_length;
			if (packet->time < import->earliest)
				import->earliest = packet->time;
		}
	}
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
	while ((count > 0 || count == -EINTR) && !interrupted && !import->volume_failure) {
		count = packet_reader_next(reader, packets, BATCH, error);
		if (count > 0)
			store_batch(import, packets, count);
		if (!tick_due)
			continue;
		tick_due = 0;
		archive_feed_tick(import->feed);
		done = packet_reader_progress(reader);
		progress_update(&progress, done.bytes_read, done.bytes_total);
	}
	watch_signals(false);
	progress_finish(&progress);
	done = packet_reader_progress(reader);
	if (done.times_clamped)
		cli_warn(
			"%s: %s packets were dated before 1970 or after 2262, and now have that limit as their time",
			path, units_count(done.times_clamped).text);
	if (count && interrupted)
		return error_set(error, -EINTR, "%s: interrupted after %s packets, which are kept",
				 path, units_count(done.packets).text);
	return count < 0 && count != -EINTR ? count : 0;
}

static void import_file(struct import *import, const char *path)
{
	uint64_t before = import->packets;
	struct packet_reader *reader;
	struct error error;
	int result = packet_reader_open(path, &reader, &error);

	if (!result) {
		result = store_file(import, reader, path, &error);
		packet_reader_close(reader);
	}
	if (result)
		import->status = cli_fail("%s", error.message);
	json_array_append_new(import->files,
			      json_pack("{so? sI sb so?}", "file", json_string(path), "packets",
					(json_int_t)(import->packets - before), "whole", !result,
					"problem", result ? json_string(error.message) : NULL));
}

/* Says so if the import was more than the volume holds. */
static void warn_of_wrapping(struct archive_writer *writer, const char *stream, int64_t before,
			     int64_t earliest)
{
	struct streamfs_stream now;

	if (!streamfs_stream_find(archive_writer_volume(writer), stream, &now) &&
	    now.expired_time != before && now.expired_time >= earliest)
		cli_warn("the volume is full, so stream '%s' no longer holds all packets up to %s",
			 stream, units_time(now.expired_time).text);
}

static int import_files(struct import *import, const struct archive_source *source,
			const char *stream, char **paths)
{
	struct streamfs_stream before = { 0 };
	struct archive_writer *writer;
	struct error error;

	if (archive_writer_open(&source->location, &(struct streamfs_writer_options){ 0 }, &writer,
				&error))
		return cli_fail("%s", error.message);
	if (archive_feed_open(writer, stream, &import->feed, &error)) {
		archive_writer_close(writer, NULL);
		return cli_fail("%s", error.message);
	}
	streamfs_stream_find(archive_writer_volume(writer), stream, &before);
	for (; *paths && !interrupted && !import->volume_failure; paths++)
		import_file(import, *paths);
	if (*paths && interrupted)
		import->status = cli_fail("interrupted before %s", *paths);
	archive_feed_close(import->feed);
	warn_of_wrapping(writer, stream, before.expired_time, import->earliest);
	if (archive_writer_close(writer, &error))
		return cli_fail("%s", error.message);
	if (import->volume_failure)
		return cli_fail("the volume took no more after %s packets: %s",
				units_count(import->packets).text,
				strerror(-import->volume_failure));
	if (import->too_large)
		import->status = cli_fail(
			"%s packets are larger than the volume's blocks and were left out; format with --block-size 512K or more",
			units_count(import->too_large).text);
	return CLI_OK;
}

int import_main(int argc, char **argv)
{
	struct import import = { .files = json_array(), .earliest = INT64_MAX };
	uint64_t started = clock_monotonic_ns();
	struct archive_source source = { 0 };
	const char *stream = "import";
	int option;

	while ((option = cli_next_option(argc, argv, "", options, help)) != -1)
		if (!source_option(&source, option))
			stream = optarg;
	cli_expect_operands(argc, argv, 1, -1, "FILE");
	source_require_volume(&source);

	int status = import_files(&import, &source, stream, argv + optind);
	uint64_t elapsed = clock_monotonic_ns() - started;
	json_t *summary =
		json_pack("{ss? sI sI sf so}", "stream", status ? NULL : stream, "packets",
			  (json_int_t)import.packets, "bytes", (json_int_t)import.bytes, "seconds",
			  (double)elapsed / NS_PER_SECOND, "files", import.files);

	if (!status && source.json)
		print_json(summary);
	else if (!status)
		printf("Imported %s packets (%s) into stream '%s' in %s\n",
		       units_count(import.packets).text, units_size(import.bytes).text, stream,
		       units_duration(elapsed).text);
	json_decref(summary);
	return status ? status : import.status;
}
