#include "common/trace_input.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "common/bytes.h"

#define BUFFER_SIZE (128 << 10)

/* zlib passes through whatever is not gzip, so zstd is decoded from what zlib delivers. */
struct trace_input {
	gzFile file;
	uint64_t size;
	ZSTD_DStream *zstd;
	ZSTD_inBuffer packed;
	bool inside_frame;
	size_t start, end;
	uint8_t bytes[BUFFER_SIZE], packed_bytes[BUFFER_SIZE];
};

static int read_file(struct trace_input *input, uint8_t *bytes, size_t room, struct error *error)
{
	int length = gzread(input->file, bytes, (unsigned int)room), status;

	gzerror(input->file, &status);
	if (length > 0 || status == Z_OK)
		return length;
	if (status == Z_ERRNO)
		return error_set(error, -EIO, "%s", strerror(errno));
	return error_set(error, -EINVAL, "the gzip data is damaged or cut short");
}

static int read_zstd(struct trace_input *input, uint8_t *bytes, size_t room, struct error *error)
{
	ZSTD_outBuffer out = { bytes, room, 0 };

	for (;;) {
		if (input->inside_frame || input->packed.pos < input->packed.size) {
			size_t result = ZSTD_decompressStream(input->zstd, &out, &input->packed);

			if (ZSTD_isError(result))
				return error_set(error, -EINVAL, "the zstd data is damaged: %s",
						 ZSTD_getErrorName(result));
			input->inside_frame = result;
		}
		if (out.pos)
			return (int)out.pos;
		if (input->packed.pos < input->packed.size)
			continue;

		int length = read_file(input, input->packed_bytes, BUFFER_SIZE, error);

		if (!length && input->inside_frame)
			return error_set(error, -EINVAL, "the zstd data is cut short");
		if (length <= 0)
			return length;
		input->packed = (ZSTD_inBuffer){ input->packed_bytes, length, 0 };
	}
}

int trace_input_peek(struct trace_input *input, size_t wanted, uint8_t **bytes, struct error *error)
{
	while (input->end - input->start < wanted) {
		memmove(input->bytes, input->bytes + input->start, input->end - input->start);
		input->end -= input->start;
		input->start = 0;

		int length = (input->zstd ? read_zstd : read_file)(input, input->bytes + input->end,
								   BUFFER_SIZE - input->end, error);

		if (length < 0)
			return length;
		if (!length)
			break;
		input->end += length;
	}
	*bytes = input->bytes + input->start;
	return (int)(input->end - input->start);
}

void trace_input_skip(struct trace_input *input, size_t length)
{
	input->start += length;
}

static int detect_zstd(struct trace_input *input, struct error *error)
{
	uint8_t *bytes;
	int length = trace_input_peek(input, 4, &bytes, error);

	if (length < 4)
		return length < 0 ? length : 0;
	if (load_le32(bytes) != ZSTD_MAGICNUMBER &&
	    (load_le32(bytes) & ZSTD_MAGIC_SKIPPABLE_MASK) != ZSTD_MAGIC_SKIPPABLE_START)
		return 0;
	memcpy(input->packed_bytes, bytes, length);
	input->packed = (ZSTD_inBuffer){ input->packed_bytes, length, 0 };
	input->end = 0;
	input->zstd = ZSTD_createDStream();
	return input->zstd ? 0 : error_set(error, -ENOMEM, "out of memory");
}

int trace_input_open(const char *path, struct trace_input **opened, struct error *error)
{
	int descriptor = strcmp(path, "-") == 0 ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
						: open(path, O_RDONLY | O_CLOEXEC);
	int result = -errno;
	struct stat status;

	if (descriptor < 0)
		return error_set(error, result, "%s", strerror(-result));

	struct trace_input *input = calloc(1, sizeof(*input));

	if (input)
		input->file = gzdopen(descriptor, "rb");
	if (!input || !input->file) {
		close(descriptor);
		free(input);
		return error_set(error, -ENOMEM, "out of memory");
	}
	if (fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode))
		input->size = status.st_size;
	result = detect_zstd(input, error);
	if (result)
		trace_input_close(input);
	else
		*opened = input;
	return result;
}

void trace_input_close(struct trace_input *input)
{
	if (!input)
		return;
	gzclose(input->file);
	ZSTD_freeDStream(input->zstd);
	free(input);
}

void trace_input_position(const struct trace_input *input, uint64_t *done, uint64_t *size)
{
	*done = input->size ? (uint64_t)gzoffset(input->file) : 0;
	*size = input->size;
}
