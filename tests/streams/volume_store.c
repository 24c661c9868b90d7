/* A live StreamFS writer, whose guarantees cover half the volume. */
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/streamfs.h"
#include "common/cli.h"
#include "common/macros.h"
#include "tests/streams/store.h"
#include "tests/support/random.h"

#define REMEMBERED (1U << 18)

struct volume_store {
	struct store base;
	struct streamfs_writer *writer;
	struct streamfs_reader *reader;
	uint32_t streams[STREAMS];
	uint64_t held_records; /* about how many fit */
	uint64_t bytes;

	pthread_mutex_t lock;
	uint64_t count;
	struct {
		struct streamfs_handle handle;
		uint64_t bytes_before;
	} records[REMEMBERED];
};

static void require(int result, const struct error *error)
{
	if (result)
		exit(cli_fail("%s (%d)", error->message, result));
}

/* Returns how much went into the record, which ends with its block as the archive's chunks do. */
static uint32_t append_record(struct volume_store *store, uint32_t stream, const uint8_t *bytes,
			      uint32_t length)
{
	struct streamfs_record record = { 0 };
	uint32_t room = 0;
	void *place = NULL;
	int result;

	while ((result = streamfs_reserve(store->writer, stream, 0, 1, &place, &room)) == -ENOBUFS)
		poll(NULL, 0, 2);
	require(result, &(struct error){ "cannot reserve" });
	record.length = length = MIN(length, room);
	memcpy(place, bytes, length);
	require(streamfs_append(store->writer, stream, 0, &record),
		&(struct error){ "cannot append" });
	pthread_mutex_lock(&store->lock);
	store->records[store->count % REMEMBERED].handle = record.handle;
	store->records[store->count++ % REMEMBERED].bytes_before = store->bytes;
	store->bytes += length;
	pthread_mutex_unlock(&store->lock);
	return length;
}

static void append(struct store *base, unsigned int stream, const void *bytes, uint32_t length)
{
	struct volume_store *store = (struct volume_store *)base;

	for (uint32_t done = 0; done < length;)
		done += append_record(store, store->streams[stream], (const uint8_t *)bytes + done,
				      length - done);
}

static uint64_t durable_bytes(struct store *base)
{
	struct volume_store *store = (struct volume_store *)base;
	struct streamfs_writer_status status;

	streamfs_writer_status(store->writer, &status);
	if (status.committed_records == store->count)
		return store->bytes;
	return store->records[status.committed_records % REMEMBERED].bytes_before;
}

static bool read_somewhere(struct store *base, uint64_t *seed)
{
	struct volume_store *store = (struct volume_store *)base;
	uint64_t before = streamfs_reader_traffic(store->reader).requests;
	uint8_t bytes[READ_SIZE];
	struct error error;

	pthread_mutex_lock(&store->lock);

	uint64_t age = 1 + random_below(seed, MIN(store->count, store->held_records));
	struct streamfs_handle handle = store->records[(store->count - age) % REMEMBERED].handle;

	pthread_mutex_unlock(&store->lock);
	require(streamfs_reader_refresh(store->reader, &error), &error);

	int result = streamfs_read(store->reader, handle, 0,
				   MIN(READ_SIZE, streamfs_handle_length(handle)), bytes, &error);

	require(result == -ESTALE ? 0 : result, &error);
	return !result && streamfs_reader_traffic(store->reader).requests > before;
}

static void close_store(struct store *base)
{
	struct volume_store *store = (struct volume_store *)base;
	struct error error;

	streamfs_reader_close(store->reader);
	require(streamfs_writer_close(store->writer, &error), &error);
	free(store);
}

struct store *volume_store_open(const struct store_settings *settings)
{
	struct streamfs_location location = { { settings->path }, 1, NULL };
	struct streamfs_writer_options options = { settings->buffer_size,
						   settings->commit_interval_ms, true, 0 };
	struct volume_store *store = calloc(1, sizeof(*store));
	struct error error;

	if (!store)
		exit(cli_fail("out of memory"));
	store->base = (struct store){ append, durable_bytes, read_somewhere, close_store };
	store->held_records = MIN(settings->capacity / MEAN_RECORD, REMEMBERED);
	pthread_mutex_init(&store->lock, NULL);
	require(streamfs_format(&location, &(struct streamfs_format_options){ .force = true },
				&error),
		&error);
	require(streamfs_writer_open(&location, &options, &store->writer, &error), &error);
	require(streamfs_reader_attach(store->writer, &store->reader, &error), &error);
	for (unsigned int i = 0; i < STREAMS; i++) {
		struct streamfs_stream_settings stream = { .guarantee =
								   settings->capacity / 2 / STREAMS,
							   .lanes = 1 };

		snprintf(stream.name, sizeof(stream.name), "%u", i);
		require(streamfs_stream_add(store->writer, &stream, &store->streams[i], &error),
			&error);
	}
	return &store->base;
}
