#include "common/trace/trace.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "classifier/class.h"
#include "common/bytes.h"
#include "common/decompressor.h"
#include "common/trace/text.h"

#define FORMAT_VERSION 1
#define FLAG_GUESSED 1
#define FLAG_FUA 2
#define BUFFER_SIZE (128 << 10)
#define GUESSING_BYTES (64 << 10)

static const uint8_t magic[8] = { 'D', 'S', 'S', 'T', 'R', 'A', 'C', 'E' };

struct trace_reader {
	char *path;
	int descriptor;
	struct decompressor *decompressor;
	uint64_t file_size; /* 0 for a pipe */
	size_t record_size; /* 0 for text */
	struct trace_text text;
	uint64_t place; /* the line or record last read */
	size_t start, end;
	uint8_t bytes[BUFFER_SIZE];
};

void trace_encode_header(uint8_t bytes[TRACE_HEADER_SIZE], uint64_t start_ns)
{
	memset(bytes, 0, TRACE_HEADER_SIZE);
	memcpy(bytes, magic, sizeof(magic));
	store_le16(bytes + 8, FORMAT_VERSION);
	store_le16(bytes + 10, TRACE_HEADER_SIZE);
	store_le16(bytes + 12, TRACE_RECORD_SIZE);
	store_le64(bytes + 16, start_ns);
}

void trace_encode_record(uint8_t bytes[TRACE_RECORD_SIZE], const struct trace_record *record)
{
	store_le64(bytes, record->time_ns);
	store_le64(bytes + 8, record->offset);
	store_le64(bytes + 16, record->length);
	bytes[24] = record->operation;
	bytes[25] = record->io_class;
	bytes[26] = record->volume;
	bytes[27] = (record->guessed ? FLAG_GUESSED : 0) | (record->fua ? FLAG_FUA : 0);
	store_le32(bytes + 28, 0);
}

/* Returns how many bytes lie ready: at least `wanted` (up to 64 KiB) unless the file ends first. */
static int peek(struct trace_reader *reader, size_t wanted, uint8_t **bytes, struct error *error)
{
	while (reader->end - reader->start < wanted) {
		memmove(reader->bytes, reader->bytes + reader->start, reader->end - reader->start);
		reader->end -= reader->start;
		reader->start = 0;

		ssize_t length =
			decompressor_read(reader->decompressor, reader->bytes + reader->end,
					  BUFFER_SIZE - reader->end);

		/* Like gzip itself, ignore whatever follows the compressed data. */
		if (!length || length == -EILSEQ)
			break;
		if (length == -ENODATA || length == -EBADMSG)
			return error_set(error, -EINVAL, "the compressed data is %s",
					 length == -ENODATA ? "cut short" : "damaged");
		if (length < 0)
			return error_set(error, -EIO, "%s", strerror(-length));
		reader->end += length;
	}
	*bytes = reader->bytes + reader->start;
	return (int)(reader->end - reader->start);
}

static int read_header(struct trace_reader *reader, struct error *error)
{
	uint8_t *bytes;
	int available = peek(reader, TRACE_HEADER_SIZE, &bytes, error);

	if (available < (int)sizeof(magic) || memcmp(bytes, magic, sizeof(magic)) != 0)
		return available < 0 ? available : 0;
	if (available < TRACE_HEADER_SIZE)
		return error_set(error, -EINVAL, "the header is cut short");
	if (load_le16(bytes + 8) != FORMAT_VERSION)
		return error_set(error, -ENOTSUP,
				 "this trace has format version %u; read it with a newer release",
				 load_le16(bytes + 8));

	int header_size = load_le16(bytes + 10);

	reader->record_size = load_le16(bytes + 12);
	if (header_size < TRACE_HEADER_SIZE || reader->record_size < TRACE_RECORD_SIZE ||
	    peek(reader, header_size, &bytes, error) < header_size)
		return error_set(error, -EINVAL, "the header is damaged");
	reader->start += header_size;
	return 0;
}

static int open_file(struct trace_reader *reader, const char *path, struct error *error)
{
	struct stat status;

	reader->descriptor = strcmp(path, "-") == 0 ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
						    : open(path, O_RDONLY | O_CLOEXEC);

	int result = -errno;

	if (reader->descriptor < 0)
		return error_set(error, result, "%s", strerror(-result));
	if (fstat(reader->descriptor, &status) == 0 && S_ISREG(status.st_mode))
		reader->file_size = status.st_size;
	reader->path = strdup(path);
	reader->decompressor = decompressor_create(reader->descriptor);
	if (!reader->path || !reader->decompressor)
		return error_set(error, -ENOMEM, "out of memory");
	return 0;
}

int trace_open(const char *path, struct trace_reader **opened, struct error *error)
{
	struct trace_reader *reader = calloc(1, sizeof(*reader));

	if (!reader)
		return error_set(error, -ENOMEM, "%s: out of memory", path);

	int result = open_file(reader, path, error);

	if (!result)
		result = read_header(reader, error);
	if (result) {
		trace_close(reader);
		return error_prefix(error, result, "%s", path);
	}
	*opened = reader;
	return 0;
}

/* The two readers return 1 with a record, 0 at the end, -EAGAIN for one to skip, or a failure. */
static int read_binary(struct trace_reader *reader, struct trace_record *record,
		       struct error *error)
{
	uint8_t *bytes;
	int available = peek(reader, reader->record_size, &bytes, error);

	/* A recorder that was killed leaves part of a record, and the rest is still good. */
	if (available < 0 || (size_t)available < reader->record_size)
		return available < 0 ? available : 0;
	reader->start += reader->record_size;
	if (bytes[24] >= TRACE_OPERATIONS)
		return -EAGAIN;
	*record = (struct trace_record){
		.time_ns = load_le64(bytes),
		.offset = load_le64(bytes + 8),
		.length = load_le64(bytes + 16),
		.operation = bytes[24],
		.io_class = bytes[25] < CLASS_COUNT ? bytes[25] : CLASS_NONE,
		.volume = bytes[26],
		.guessed = bytes[27] & FLAG_GUESSED,
		.fua = bytes[27] & FLAG_FUA,
	};
	return 1;
}

/* With a byte-order mark, or as two characters of ASCII. */
static bool is_utf16(const uint8_t *bytes, size_t size)
{
	if (size < 4)
		return false;
	return load_le16(bytes) == 0xfeff || load_le16(bytes) == 0xfffe ||
	       (isprint(bytes[0]) && !bytes[1] && isprint(bytes[2]) && !bytes[3]) ||
	       (!bytes[0] && isprint(bytes[1]) && !bytes[2] && isprint(bytes[3]));
}

/*
 * Copies a line, which may end in LF, CR or both. Returns the bytes that it took, or 0 if this is
 * not text.
 */
static size_t take_line(const uint8_t *bytes, size_t size, char line[TRACE_TEXT_LONGEST + 1])
{
	size_t length = 0;

	for (; length < size && bytes[length] != '\n' && bytes[length] != '\r'; length++) {
		if (length == TRACE_TEXT_LONGEST || !bytes[length])
			return 0;
		line[length] = (char)bytes[length];
	}
	line[length] = '\0';
	length += length < size && bytes[length] == '\r';
	return length + (length < size && bytes[length] == '\n');
}

static int read_text(struct trace_reader *reader, struct trace_record *record, struct error *error)
{
	char line[TRACE_TEXT_LONGEST + 1];
	uint8_t *bytes;
	int available = peek(reader, sizeof(line) + 1, &bytes, error);

	if (available <= 0)
		return available;
	if (reader->place == 1 && is_utf16(bytes, available))
		return error_set(error, -EINVAL,
				 "this text is UTF-16; convert it with 'iconv -f UTF-16 -t UTF-8'");

	size_t taken = take_line(bytes, available, line);

	if (!taken)
		return error_set(error, -EINVAL,
				 "this is not a block trace; record one with 'dssadm trace'");
	reader->start += taken;
	return trace_text_parse(&reader->text, line, record, error);
}

/* Disks are read several sectors at a time, and a database's buffer pool a page at a time. */
static uint32_t guess_lis_unit(struct trace_reader *reader)
{
	char line[TRACE_TEXT_LONGEST + 1];
	struct trace_text text = { 0 };
	struct trace_record record;
	struct error ignored;
	uint8_t *bytes;
	int available = peek(reader, GUESSING_BYTES, &bytes, &ignored), lead = 0;
	size_t size = available > 0 ? available : 0, taken;

	for (size_t at = 0; at < size && (taken = take_line(bytes + at, size - at, line));
	     at += taken)
		if (trace_text_parse(&text, line, &record, &ignored) > 0)
			lead += record.length > TRACE_LIS_PAGE ? 1 : -1;
	return lead > 0 ? TRACE_LIS_SECTOR : TRACE_LIS_PAGE;
}

void trace_set_lis_unit(struct trace_reader *reader, uint32_t bytes)
{
	if (!reader->record_size)
		reader->text.lis_unit = bytes ? bytes : guess_lis_unit(reader);
}

uint32_t trace_lis_unit(const struct trace_reader *reader)
{
	if (!trace_text_is_lis(&reader->text))
		return 0;
	return reader->text.lis_unit ? reader->text.lis_unit : TRACE_LIS_PAGE;
}

int trace_read(struct trace_reader *reader, struct trace_record *record, struct error *error)
{
	int result;

	do {
		reader->place++;
		result = reader->record_size ? read_binary(reader, record, error)
					     : read_text(reader, record, error);
	} while (result == -EAGAIN);
	if (result > 0 &&
	    (record->offset > INT64_MAX || record->length > INT64_MAX - record->offset))
		result = error_set(error, -EINVAL, "the request lies beyond the end of any disk");
	if (result >= 0)
		return result;
	return error_prefix(error, result, "%s:%s%llu", reader->path,
			    reader->record_size ? " record " : "",
			    (unsigned long long)reader->place);
}

void trace_position(const struct trace_reader *reader, uint64_t *done, uint64_t *size)
{
	*done = reader->file_size ? decompressor_bytes_read(reader->decompressor) : 0;
	*size = reader->file_size;
}

void trace_close(struct trace_reader *reader)
{
	if (!reader)
		return;
	decompressor_destroy(reader->decompressor);
	if (reader->descriptor >= 0)
		close(reader->descriptor);
	free(reader->path);
	free(reader);
}
