/* Opens a capture file, keeps the buffer filled for its parser, and words what goes wrong. */
#include "capture/packet/reader.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "capture/packet/reader_state.h"
#include "common/decompressor.h"
#include "common/error.h"
#include "common/macros.h"

/* Small enough that a batch is still in the processor's cache when the caller gets it. */
#define READ_SIZE (128U * 1024)
#define FIRST_READ_SIZE 256U

int reader_damaged(const struct packet_reader *reader, struct error *error, const char *format, ...)
{
	char cause[160];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(cause, sizeof(cause), format, arguments);
	va_end(arguments);
	return error_set(error, -EBADMSG,
			 "%s: damaged at byte %" PRIu64 ", after %" PRIu64 " whole packets: %s",
			 reader->name, reader->buffer_offset + reader->start,
			 reader->progress.packets, cause);
}

int reader_packet_too_long(const struct packet_reader *reader, uint32_t length, struct error *error)
{
	return reader_damaged(reader, error,
			      "a packet claims %" PRIu32 " bytes and the limit is %u", length,
			      PACKET_MAX_LENGTH);
}

static int cut_off(const struct packet_reader *reader, struct error *error)
{
	return error_set(
		error, -ENODATA, "%s: cut off at byte %" PRIu64 ", after %" PRIu64 " whole packets",
		reader->name, reader->buffer_offset + reader->end, reader->progress.packets);
}

static bool reserve(struct packet_reader *reader, size_t size)
{
	if (size <= reader->capacity)
		return true;

	uint8_t *buffer = realloc(reader->buffer, 2 * size);

	if (buffer) {
		reader->buffer = buffer;
		reader->capacity = 2 * size;
	}
	return buffer;
}

/* Returns 1 after reading more, or 0 if the input ends cleanly between records. */
static int read_more(struct packet_reader *reader, struct error *error)
{
	size_t kept = reader->end - reader->start;

	if (reader->start) {
		memmove(reader->buffer, reader->buffer + reader->start, kept);
		reader->buffer_offset += reader->start;
		reader->start = 0;
		reader->end = kept;
	}

	/* Reads start small and double, so that a short file costs little memory. */
	size_t size = MIN(READ_SIZE, FIRST_READ_SIZE + reader->buffer_offset + kept);

	if (!reserve(reader, kept + size))
		return error_set(error, -ENOMEM, "%s: out of memory", reader->name);

	ssize_t count = decompressor_read(reader->input, reader->buffer + kept, size);

	if (count == -ENODATA || (!count && (kept || reader->to_skip)))
		return cut_off(reader, error);
	if (count == -EBADMSG || count == -EILSEQ)
		return reader_damaged(reader, error, "the compressed data is corrupt");
	if (count < 0)
		return error_set(error, count, "%s: cannot read: %s", reader->name,
				 strerror(-count));
	reader->end += count;
	return count > 0;
}

/* Does what the parser asked for. Returns as read_more() does. */
static int prepare_buffer(struct packet_reader *reader, struct error *error)
{
	for (;;) {
		size_t held = reader->end - reader->start;
		size_t skipped = reader->to_skip < held ? reader->to_skip : held;

		reader->start += skipped;
		reader->to_skip -= skipped;
		if (!reader->to_skip && held - skipped >= reader->needed) {
			reader->needed = 0;
			return 1;
		}

		int status = read_more(reader, error);

		if (status <= 0)
			return status;
	}
}

static int refuse_format(const struct packet_reader *reader, struct error *error)
{
	static const struct {
		const char *magic, *program;
	} compressors[] = { { "\xfd\x37zX", "xz" }, { "BZh", "bzip2" }, { "\x04\x22\x4d", "lz4" } };

	for (size_t i = 0; i < ARRAY_LENGTH(compressors); i++)
		if (!memcmp(reader->buffer, compressors[i].magic, strlen(compressors[i].magic)))
			return error_set(
				error, -EBADMSG, "%s: compressed with %s; pipe it in from '%s -dc'",
				reader->name, compressors[i].program, compressors[i].program);
	return error_set(error, -EBADMSG,
			 "%s: not a pcap or pcapng file; editcap converts other capture formats",
			 reader->name);
}

static int choose_parser(struct packet_reader *reader, struct error *error)
{
	reader->needed = 4;

	int status = prepare_buffer(reader, error);

	if (!status || status == -ENODATA)
		return error_set(error, -EBADMSG, "%s: %s, so not a pcap or pcapng file",
				 reader->name, status ? "too short" : "empty");
	if (status < 0)
		return status;
	if (pcap_file_has_magic(reader->buffer))
		reader->parse = pcap_file_parse;
	else if (reader_u32(reader, reader->buffer) == PCAPNG_SECTION)
		reader->parse = pcapng_file_parse;
	else
		return refuse_format(reader, error);
	return 0;
}

int packet_reader_open_fd(int fd, const char *name, struct packet_reader **reader,
			  struct error *error)
{
	struct packet_reader *created = calloc(1, sizeof(*created));
	struct stat file;
	int status;

	if (!created)
		return error_set(error, -ENOMEM, "%s: out of memory", name);
	created->owned_fd = -1;
	created->name = strdup(name);
	created->input = decompressor_create(fd);
	if (!fstat(fd, &file) && S_ISREG(file.st_mode)) {
		created->progress.bytes_total = file.st_size;
		posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL);
	}
	if (created->name && created->input)
		status = choose_parser(created, error);
	else
		status = error_set(error, -ENOMEM, "%s: out of memory", name);
	if (status) {
		packet_reader_close(created);
		return status;
	}
	*reader = created;
	return 0;
}

int packet_reader_open(const char *path, struct packet_reader **reader, struct error *error)
{
	if (!strcmp(path, "-"))
		return packet_reader_open_fd(STDIN_FILENO, "standard input", reader, error);

	int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return error_set(error, -errno, "%s: cannot open: %s", path, strerror(errno));

	int status = packet_reader_open_fd(fd, path, reader, error);

	if (status)
		close(fd);
	else
		(*reader)->owned_fd = fd;
	return status;
}

int packet_reader_next(struct packet_reader *reader, struct packet *packets, size_t capacity,
		       struct error *error)
{
	int count = 0;

	if (!capacity || capacity > INT_MAX)
		return error_set(error, -EINVAL, "%s: no room for packets", reader->name);
	while (!count) {
		int status = prepare_buffer(reader, error);

		if (status <= 0)
			return status;
		count = reader->parse(reader, packets, capacity, error);
	}
	if (count > 0)
		reader->progress.packets += count;
	return count;
}

struct packet_reader_progress packet_reader_progress(const struct packet_reader *reader)
{
	struct packet_reader_progress progress = reader->progress;

	progress.bytes_read = decompressor_bytes_read(reader->input);
	return progress;
}

void packet_reader_close(struct packet_reader *reader)
{
	if (!reader)
		return;
	if (reader->owned_fd >= 0)
		close(reader->owned_fd);
	decompressor_destroy(reader->input);
	free(reader->pcapng.interfaces);
	free(reader->buffer);
	free(reader->name);
	free(reader);
}
