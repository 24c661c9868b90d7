/*
 * model-replay TRACE DISK_BYTES STROKE_BYTES CACHE_BLOCKS [hints=off] [seeks=FACTOR] [KEY=VALUE]...
 *
 * Sends a trace through the real engine, one request at a time, to a modelled disk and SSD on a
 * virtual clock. Prints what they did as JSON. The other words are the cache's settings. The host's
 * records go where DSS_STATE_DIR says.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "backing/cache.h"
#include "classifier/resolver.h"
#include "common/cli.h"
#include "common/macros.h"
#include "common/trace/trace.h"
#include "tests/model/queue.h"

#define LONGEST_REQUEST (64 << 20)
#define MEMORY_SAMPLE_REQUESTS 16

struct replay {
	struct model_queue model;
	struct cache *cache;
	struct volume *volume;
	struct resolver resolver;
	void *buffer, *zeros;
	bool hints;
	uint64_t first_memory, most_memory;
};

static void request_done(struct cache_request *request, int result)
{
	(void)result;
	request->done = NULL;
}

static int send_request(struct replay *replay, const struct trace_record *record)
{
	static const enum cache_operation operations[TRACE_OPERATIONS] = {
		[TRACE_READ] = CACHE_READ, [TRACE_WRITE] = CACHE_WRITE, [TRACE_UNMAP] = CACHE_UNMAP,
		[TRACE_SYNC] = CACHE_SYNC, [TRACE_LOST] = CACHE_SYNC,
	};
	bool write = record->operation == TRACE_WRITE;
	struct cache_request request = {
		.operation = operations[record->operation],
		.offset = record->offset,
		.length = record->length,
		.buffer = write ? replay->zeros : replay->buffer,
		.done = request_done,
	};

	if (record->operation <= TRACE_WRITE) {
		struct cdb_command command = {
			.kind = write ? CDB_WRITE : CDB_READ,
			.lba = record->offset / CACHE_SECTOR_SIZE,
			.blocks = (uint32_t)(record->length / CACHE_SECTOR_SIZE),
			.group = replay->hints && !record->guessed ? record->io_class : CLASS_NONE,
		};
		struct resolution found = resolver_classify(&replay->resolver, &command, 0);

		if (record->length > LONGEST_REQUEST)
			return -E2BIG;
		request.io_class = found.io_class;
		request.guessed = found.source == CLASS_FROM_DETECTION;
	}
	cache_submit(replay->volume, &request);
	for (cache_poll(replay->cache); request.done;)
		cache_wait(replay->cache, -1);
	return request.result;
}

static void sample_memory(struct replay *replay)
{
	struct cache_stats stats;

	cache_get_stats(replay->cache, &stats);
	replay->first_memory = replay->first_memory ? replay->first_memory : stats.memory_bytes;
	replay->most_memory = MAX(replay->most_memory, stats.memory_bytes);
}

static int play(struct replay *replay, const char *path, struct error *error)
{
	struct trace_reader *reader;
	struct trace_record record;
	int result = trace_open(path, &reader, error);

	if (result)
		return result;
	drive_command(&replay->model.disk, "reset");
	drive_command(&replay->model.ssd, "reset");
	for (uint64_t count = 0; (result = trace_read(reader, &record, error)) > 0; count++) {
		if (count % MEMORY_SAMPLE_REQUESTS == 0)
			sample_memory(replay);
		result = send_request(replay, &record);
		if (result) {
			error_set(error, result, "request %" PRIu64 ": %s", count + 1,
				  strerror(-result));
			break;
		}
	}
	trace_close(reader);
	return result;
}

static void report(const struct replay *replay)
{
	struct cache_stats stats;
	uint64_t hits = 0, misses = 0;

	cache_get_stats(replay->cache, &stats);
	for (int io_class = 0; io_class < CACHE_CLASSES; io_class++) {
		hits += stats.classes[io_class].read_hits;
		misses += stats.classes[io_class].read_misses;
	}
	printf("{\"read_hits\": %" PRIu64 ", \"read_misses\": %" PRIu64
	       ", \"buffer_bytes\": %" PRIu64 ",\n\"disk\": ",
	       hits, misses, replay->most_memory - replay->first_memory);
	drive_report(&replay->model.disk, stdout);
	fputs(", \"ssd\": ", stdout);
	drive_report(&replay->model.ssd, stdout);
	puts("}");
}

static int start(struct replay *replay, uint64_t blocks, const struct cache_settings *settings,
		 struct error *error)
{
	struct io_queue *queue = &replay->model.queue;
	struct cache_format_options format = { .blocks = blocks,
					       .settings = settings,
					       .queue = queue };
	int result = cache_format(MODEL_SSD, &format, error);

	if (!result)
		result = cache_open(MODEL_SSD, &(struct cache_open_options){ .queue = queue },
				    &replay->cache, error);
	if (!result)
		result = cache_attach(replay->cache, MODEL_DISK,
				      &(struct cache_attach_options){ 0 }, &replay->volume, error);
	if (result)
		return result;
	while ((result = volume_ready(replay->volume, error)) == -EINPROGRESS)
		cache_wait(replay->cache, -1);
	return result;
}

int main(int argc, char **argv)
{
	static struct replay replay = { .hints = true };
	struct timing timing = { .rotating = true };
	struct cache_settings settings;
	struct error error;

	if (argc < 5)
		cli_misuse("expected TRACE DISK_BYTES STROKE_BYTES CACHE_BLOCKS [KEY=VALUE]...");
	cache_settings_init(&settings);
	settings.idle_clean_seconds = 0;
	for (int i = 5; i < argc; i++) {
		char *value = argv[i], *key = strsep(&value, "=");

		if (!value)
			cli_misuse("expected KEY=VALUE, not '%s'", key);
		else if (strcmp(key, "hints") == 0)
			replay.hints = strcmp(value, "off") != 0;
		else if (strcmp(key, "seeks") == 0)
			timing.seek_saving = 1 - strtod(value, NULL);
		else if (cache_settings_set(&settings, key, value, &error))
			cli_misuse("%s", error.message);
	}
	timing.stroke = cli_size("STROKE_BYTES", argv[3]);
	model_queue_init(&replay.model, cli_size("DISK_BYTES", argv[2]), timing);
	resolver_init(&replay.resolver, CACHE_SECTOR_SIZE);
	replay.buffer = io_allocate(LONGEST_REQUEST);
	replay.zeros = calloc(1, LONGEST_REQUEST);
	if (!replay.buffer || !replay.zeros)
		return cli_fail("out of memory");
	if (start(&replay, cli_number("CACHE_BLOCKS", argv[4], 1, 1 << 24), &settings, &error) ||
	    play(&replay, argv[1], &error))
		return cli_fail("%s", error.message);
	report(&replay);
	return cli_finish(CLI_OK);
}
