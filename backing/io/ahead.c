#include "backing/io/ahead.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "common/macros.h"

/* A request this long is probably a host's own read-ahead. */
#define LARGE_REQUEST (64 << 10)
/* A stream may skip this many of its requests, where the host or the SSD had the data. */
#define LONGEST_SKIP 2
/* A window that takes as long as this many seeks leaves little to gain. */
#define WINDOW_SEEKS 8
#define SCAN_TRUST 8
#define SHARED_NS (100 * NS_PER_MS)

static bool covers(const struct ahead_stream *stream, const struct io *io)
{
	return stream->valid && io->offset >= stream->fill.offset && io->offset >= stream->next &&
	       io->offset + io->length <= stream->fill.offset + stream->fill.length;
}

static bool continues(const struct ahead_stream *stream, const struct io *io)
{
	return stream->run && io->offset - stream->next <= LONGEST_SKIP * io->length;
}

static struct ahead_stream *find(struct ahead *ahead, const struct io *io,
				 bool (*fits)(const struct ahead_stream *, const struct io *))
{
	for (int i = 0; ahead->followed && i < AHEAD_STREAMS; i++)
		if (fits(&ahead->streams[i], io))
			return &ahead->streams[i];
	return NULL;
}

static void forget(struct ahead *ahead, struct ahead_stream *stream)
{
	ahead->followed -= stream->run != 0;
	free(stream->fill.buffer);
	*stream = (struct ahead_stream){ .run = 0 };
}

static struct ahead_stream *follow(struct ahead *ahead, const struct io *io, uint64_t now_ns)
{
	struct ahead_stream *stalest = NULL;

	for (int i = 0; i < AHEAD_STREAMS; i++) {
		struct ahead_stream *stream = &ahead->streams[i];

		if (!stream->filling && (!stalest || stream->used_ns < stalest->used_ns))
			stalest = stream;
	}
	if (!stalest)
		return NULL;
	forget(ahead, stalest);
	stalest->next = io->offset;
	stalest->run = 1;
	stalest->used_ns = now_ns;
	ahead->followed++;
	return stalest;
}

static void copy_out(const struct ahead_stream *stream, struct io *io)
{
	memcpy(io->buffer, (uint8_t *)stream->fill.buffer + (io->offset - stream->fill.offset),
	       io->length);
}

static void filled(struct io *fill, int result)
{
	struct ahead_stream *stream = CONTAINER_OF(fill, struct ahead_stream, fill);
	struct io_list waiters = STAILQ_HEAD_INITIALIZER(waiters);
	struct io *io;

	stream->filling = false;
	STAILQ_CONCAT(&waiters, &stream->waiters);
	if (result) {
		stream->valid = false;
		stream->run = 1;
	}
	/* All before any is told, which may start a read that takes the buffer. */
	for (io = STAILQ_FIRST(&waiters); io && !result; io = STAILQ_NEXT(io, link))
		copy_out(stream, io);
	while ((io = STAILQ_FIRST(&waiters))) {
		STAILQ_REMOVE_HEAD(&waiters, link);
		/* A bad sector further on must not fail a read that did not ask for it. */
		if (result)
			io_start(io);
		else
			io->done(io, 0);
	}
}

/*
 * No more than the stream has moved already, so that a short one wastes little. One that is known
 * for a scan is trusted further.
 */
static uint64_t window_length(const struct ahead_stream *stream, const struct io *io,
			      const struct ahead_read *read)
{
	uint64_t end = io->offset + io->length, left = device_usable_size(io->device) - end;
	uint64_t earned = read->is_scan ? (stream->run + io->length) * SCAN_TRUST : stream->run;
	struct disk_cost cost = cost_estimate(&io->device->cost);
	uint64_t useful = (uint64_t)(WINDOW_SEEKS * cost.seek_ns / cost.byte_ns);
	uint64_t extra = MIN(MIN(read->most, earned), MIN(useful, left));

	extra -= extra % io->length;
	return io->length + (extra ? read->uncached(io, end, extra) : 0);
}

static void start_fill(struct ahead_stream *stream, const struct io *io, uint64_t length)
{
	if (length > stream->capacity) {
		void *buffer = io_allocate(length);

		if (!buffer)
			return;
		free(stream->fill.buffer);
		stream->fill.buffer = buffer;
		stream->capacity = length;
	}
	STAILQ_INIT(&stream->waiters);
	stream->filling = stream->valid = true;
	stream->fill = (struct io){ io->device,
				    IO_READ,
				    .offset = io->offset,
				    .length = length,
				    .buffer = stream->fill.buffer,
				    .done = filled,
				    .turn = io->turn };
	io_start(&stream->fill);
}

bool ahead_read(struct ahead *ahead, struct io *io, struct ahead_read read)
{
	struct ahead_stream *holder = find(ahead, io, covers);
	struct ahead_stream *stream = holder ? holder : find(ahead, io, continues);

	/* A stream that has the disk to itself needs no seek, and is spared the copying. */
	bool seeks = !holder && io->device->head != io->offset;
	bool interrupted = stream && seeks && !stream->filling && io->device->head != stream->next;

	if (interrupted)
		ahead->shared_until_ns = read.now_ns + SHARED_NS;
	if (!stream && (read.is_scan || io->length >= LARGE_REQUEST)) {
		stream = follow(ahead, io, read.now_ns);
		/* While others are being interrupted, so will this one be. */
		interrupted = stream && seeks && read.now_ns < ahead->shared_until_ns;
	}
	if (interrupted) {
		uint64_t length = window_length(stream, io, &read);

		if (length > io->length)
			start_fill(stream, io, length);
	}

	bool covered = stream && covers(stream, io);

	if (stream && io->offset >= stream->next) {
		stream->next = io->offset + io->length;
		stream->run += io->length;
		stream->used_ns = read.now_ns;
	}
	if (!covered) {
		io_start(io);
		return false;
	}
	if (stream->filling)
		STAILQ_INSERT_TAIL(&stream->waiters, io, link);
	else
		copy_out(stream, io);
	return !stream->filling;
}

void ahead_invalidate(struct ahead *ahead, uint64_t offset, uint64_t length)
{
	for (int i = 0; ahead->followed && i < AHEAD_STREAMS; i++) {
		const struct io *fill = &ahead->streams[i].fill;

		if (offset < fill->offset + fill->length && fill->offset < offset + length)
			ahead->streams[i].valid = false;
	}
}

void ahead_expire(struct ahead *ahead, uint64_t before_ns)
{
	for (int i = 0; ahead->followed && i < AHEAD_STREAMS; i++)
		if (!ahead->streams[i].filling && ahead->streams[i].used_ns < before_ns)
			forget(ahead, &ahead->streams[i]);
}

size_t ahead_memory(const struct ahead *ahead)
{
	size_t bytes = 0;

	for (int i = 0; i < AHEAD_STREAMS; i++)
		bytes += ahead->streams[i].capacity;
	return bytes;
}
