#include "common/decompressor.h"

#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "common/bytes.h"

#define MAGIC_SIZE 4
#define GZIP_MAGIC "\x1f\x8b"

enum encoding {
	UNKNOWN,
	PLAIN,
	GZIP,
	ZSTD,
};

struct decompressor {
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

struct decompressor *decompressor_create(int fd)
{
	struct decompressor *input = calloc(1, sizeof(*input));

	if (input)
		input->fd = fd;
	return input;
}

static ssize_t read_raw(struct decompressor *input, uint8_t *buffer, size_t size)
{
	for (;;) {
		struct pollfd readable = { .fd = input->fd, .events = POLLIN };
		ssize_t count = read(input->fd, buffer, size);

		if (count >= 0) {
			input->bytes_read += count;
			return count;
		}
		if (errno != EAGAIN || poll(&readable, 1, -1) < 0)
			return -errno;
	}
}

static int detect_encoding(struct decompressor *input)
{
	while (input->end < MAGIC_SIZE) {
		ssize_t count =
			read_raw(input, input->pending + input->end, MAGIC_SIZE - input->end);

		if (count < 0)
			return count;
		if (!count)
			break;
		input->end += count;
	}

	uint32_t magic = load_le32(input->pending);

	if (!memcmp(input->pending, GZIP_MAGIC, 2)) {
		if (inflateInit2(&input->gzip, 16 + MAX_WBITS) != Z_OK)
			return -ENOMEM;
		input->encoding = GZIP;
	} else if (magic == ZSTD_MAGICNUMBER ||
		   (magic & ZSTD_MAGIC_SKIPPABLE_MASK) == ZSTD_MAGIC_SKIPPABLE_START) {
		input->zstd = ZSTD_createDStream();
		if (!input->zstd)
			return -ENOMEM;
		input->encoding = ZSTD;
	} else {
		input->encoding = PLAIN;
	}
	return 0;
}

static size_t decompress_gzip(struct decompressor *input, uint8_t *buffer, size_t size)
{
	z_stream *stream = &input->gzip;

	/* Members may follow one another, and tape-minded tools pad them with zeros. */
	while (!input->inside_frame && input->start < input->end && !input->pending[input->start])
		input->start++;
	if (!input->inside_frame && input->start == input->end)
		return 0;
	if (!input->inside_frame && input->pending[input->start] != GZIP_MAGIC[0]) {
		input->failure = -EILSEQ;
		return 0;
	}
	stream->next_in = input->pending + input->start;
	stream->avail_in = input->end - input->start;
	stream->next_out = buffer;
	stream->avail_out = size;

	int status = inflate(stream, Z_NO_FLUSH);
	size_t count = size - stream->avail_out;

	input->start = input->end - stream->avail_in;
	input->inside_frame = status != Z_STREAM_END;
	if (status == Z_STREAM_END)
		inflateReset(stream);
	else if (status != Z_OK && status != Z_BUF_ERROR)
		input->failure = status == Z_MEM_ERROR ? -ENOMEM : -EBADMSG;
	return count;
}

static size_t decompress_zstd(struct decompressor *input, uint8_t *buffer, size_t size)
{
	ZSTD_inBuffer packed = { input->pending, input->end, input->start };
	ZSTD_outBuffer output = { buffer, size, 0 };

	if (!input->inside_frame && input->start == input->end)
		return 0;

	size_t status = ZSTD_decompressStream(input->zstd, &output, &packed);

	input->start = packed.pos;
	input->inside_frame = status != 0;
	if (ZSTD_isError(status))
		input->failure = -EBADMSG;
	return output.pos;
}

static ssize_t read_compressed(struct decompressor *input, uint8_t *buffer, size_t size)
{
	while (!input->failure) {
		ssize_t count = input->encoding == GZIP ? decompress_gzip(input, buffer, size)
							: decompress_zstd(input, buffer, size);

		if (count)
			return count;
		if (input->failure || input->start < input->end)
			continue;
		count = read_raw(input, input->pending, sizeof(input->pending));
		if (count <= 0)
			return !count && input->inside_frame ? -ENODATA : count;
		input->start = 0;
		input->end = count;
	}
	return input->failure;
}

ssize_t decompressor_read(struct decompressor *input, uint8_t *buffer, size_t size)
{
	int status = input->encoding == UNKNOWN ? detect_encoding(input) : 0;

	if (status)
		return status;
	if (input->encoding != PLAIN)
		return read_compressed(input, buffer, size);
	if (input->start == input->end)
		return read_raw(input, buffer, size);
	if (size > input->end - input->start)
		size = input->end - input->start;
	memcpy(buffer, input->pending + input->start, size);
	input->start += size;
	return size;
}

uint64_t decompressor_bytes_read(const struct decompressor *input)
{
	return input->bytes_read;
}

void decompressor_destroy(struct decompressor *input)
{
	if (!input)
		return;
	if (input->encoding == GZIP)
		inflateEnd(&input->gzip);
	ZSTD_freeDStream(input->zstd);
	free(input);
}
