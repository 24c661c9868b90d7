#include "classifier/stream.h"

#include "common/macros.h"

/* A request this long is probably read-ahead, and is followed from the start. */
#define LARGE_REQUEST (64 << 10)
/* How far from a stream's end a request may lie, in multiples of its own length. */
#define REACH_AHEAD 4
#define REACH_BEHIND 16

static bool extend(struct sequential_stream *stream, uint64_t offset, uint64_t length, bool write)
{
	uint64_t ahead = offset - stream->end, behind = stream->end - offset;

	if (ahead + REACH_BEHIND * length > (REACH_AHEAD + REACH_BEHIND) * length || !stream->run ||
	    stream->write != write)
		return false;
	if (ahead <= REACH_AHEAD * length) {
		stream->skipped = MIN(stream->skipped + ahead, REACH_BEHIND * length);
		stream->end = offset + length;
	} else if (behind > length && stream->skipped >= length) {
		stream->skipped -= length;
	} else if (write && behind <= length) {
		/* A log that rewrites its last page waits for each write, and needs the cache. */
		stream->end = offset + length;
		stream->run = 0;
	} else {
		return false;
	}
	stream->run += length;
	return true;
}

static void follow(struct stream_detector *detector, struct sequential_stream stream)
{
	struct sequential_stream *stalest = detector->streams;

	for (size_t i = 1; i < STREAM_SLOTS; i++)
		if (detector->streams[i].last_used < stalest->last_used)
			stalest = &detector->streams[i];
	*stalest = stream;
	stalest->last_used = detector->requests;
}

uint64_t stream_observe(struct stream_detector *detector, uint64_t offset, uint64_t length,
			bool write)
{
	if (!length)
		return 0;
	detector->requests++;
	for (size_t i = 0; i < STREAM_SLOTS; i++) {
		struct sequential_stream *stream = &detector->streams[i];

		if (extend(stream, offset, length, write)) {
			stream->last_used = detector->requests;
			return stream->run - length;
		}
	}
	for (size_t i = 0; i < STREAM_SLOTS; i++) {
		if (extend(&detector->lone[i], offset, length, write)) {
			struct sequential_stream pair = detector->lone[i];

			detector->lone[i].run = 0;
			follow(detector, pair);
			return pair.run - length;
		}
	}

	struct sequential_stream fresh = { .end = offset + length, .run = length, .write = write };

	if (length >= LARGE_REQUEST)
		follow(detector, fresh);
	else
		detector->lone[detector->next_lone++ % STREAM_SLOTS] = fresh;
	return 0;
}
