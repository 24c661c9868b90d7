#include "capture/packet/source.h"

#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#define MAGIC_SIZE 4

enum encoding {
	UNKNOWN,
	PLAIN,
	GZIP,
	ZSTD,
};

struct source {
	int fd;
	enum encoding encoding;
	bool inside_frame; /* ending here would cut a compressed stream short */
	int failure;
	uint64_t bytes_read;
	z_stream gzip;
	ZSTD_DStream *zstd;
	size_t start, end;
	uint8_t pending[32 * 1024];
};

struct source *source_create(int fd)
{
	struct source *source = calloc(1, sizeof(*source));

	if (source)
		source->fd = fd;
	return source;
}

static ssize_t read_raw(struct source *source, uint8_t *buffer, size_t size)
{
	for (;;) {
		struct pollfd input = { .fd = source->fd, .events = POLLIN };
		ssize_t count = read(source->fd, buffer, size);

		if (count >= 0) {
			source->bytes_read += count;
			return count;
		}
		if (errno != EAGAIN || poll(&input, 1, -1) < 0)
			return -errno;
	}
}

static int detect_encoding(struct source *source)
{
	while (source->end < MAGIC_SIZE) {
		ssize_t count =
			read_raw(source, source->pending + source->end, MAGIC_SIZE - source->end);

		if (count < 0)
			return count;
		if (!count)
			break;
		source->end += count;
	}
	if (!memcmp(source->pending, "\x1f\x8b", 2)) {
		if (inflateInit2(&source->gzip, 16 + MAX_WBITS) != Z_OK)
			return -ENOMEM;
		source->encoding = GZIP;
	} else if (!memcmp(source->pending, "\x28\xb5\x2f\xfd", 4)) {
		source->zstd = ZSTD_createDStream();
		if (!source->zstd)
			return -ENOMEM;
		source->encoding = ZSTD;
	} else {
		source->encoding = PLAIN;
	}
	return 0;
}

static size_t decompress_gzip(struct source *source, uint8_t *buffer, size_t size)
{
	z_stream *stream = &source->gzip;

	/* Members may follow one another, and tape-minded tools pad them with zeros. */
	while (!source->inside_frame && source->start < source->end &&
	       !source->pending[source->start])
		source->start++;
	if (!source->inside_frame && source->start == source->end)
		return 0;
	stream->next_in = source->pending + source->start;
	stream->avail_in = source->end - source->start;
	stream->next_out = buffer;
	stream->avail_out = size;

	int status = inflate(stream, Z_NO_FLUSH);
	size_t count = size - stream->avail_out;

	source->start = source->end - stream->avail_in;
	source->inside_frame = status != Z_STREAM_END;
	if (status == Z_STREAM_END)
		inflateReset(stream);
	else if (status != Z_OK && status != Z_BUF_ERROR)
		source->failure = status == Z_MEM_ERROR ? -ENOMEM : -EBADMSG;
	return count;
}

static size_t decompress_zstd(struct source *source, uint8_t *buffer, size_t size)
{
	ZSTD_inBuffer input = { source->pending, source->end, source->start };
	ZSTD_outBuffer output = { buffer, size, 0 };

	if (!source->inside_frame && source->start == source->end)
		return 0;

	size_t status = ZSTD_decompressStream(source->zstd, &output, &input);

	source->start = input.pos;
	source->inside_frame = status != 0;
	if (ZSTD_isError(status))
		source->failure = -EBADMSG;
	return output.pos;
}

static ssize_t read_compressed(struct source *source, uint8_t *buffer, size_t size)
{
	while (!source->failure) {
		ssize_t count = source->encoding == GZIP ? decompress_gzip(source, buffer, size)
							 : decompress_zstd(source, buffer, size);

		if (count)
			return count;
		if (source->failure || source->start < source->end)
			continue;
		count = read_raw(source, source->pending, sizeof(source->pending));
		if (count <= 0)
			return !count && source->inside_frame ? -ENODATA : count;
		source->start = 0;
		source->end = count;
	}
	return source->failure;
}

ssize_t source_read(struct source *source, uint8_t *buffer, size_t size)
{
	int status = source->encoding == UNKNOWN ? detect_encoding(source) : 0;

	if (status)
		return status;
	if (source->encoding != PLAIN)
		return read_compressed(source, buffer, size);
	if (source->start == source->end)
		return read_raw(source, buffer, size);
	if (size > source->end - source->start)
		size = source->end - source->start;
	memcpy(buffer, source->pending + source->start, size);
	source->start += size;
	return size;
}

uint64_t source_bytes_read(const struct source *source)
{
	return source->bytes_read;
}

void source_destroy(struct source *source)
{
	if (!source)
		return;
	if (source->encoding == GZIP)
		inflateEnd(&source->gzip);
	ZSTD_freeDStream(source->zstd);
	free(source);
}
