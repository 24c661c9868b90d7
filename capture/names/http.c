/* The Host header of HTTP/1 requests (RFC 9112). */
#include <string.h>
#include <strings.h>

#include "capture/names/parse.h"
#include "common/macros.h"

#define MAX_METHOD_LENGTH 20

struct line {
	const char *text;
	size_t length;
};

/* False if the line has not ended yet. */
static bool take_line(const uint8_t *bytes, size_t length, size_t *offset, struct line *line)
{
	const uint8_t *start = bytes + *offset;
	const uint8_t *end = memchr(start, '\n', length - *offset);

	if (!end)
		return false;
	*offset = end + 1 - bytes;
	*line = (struct line){ (const char *)start,
			       end - start - (end > start && end[-1] == '\r') };
	return true;
}

static bool is_blank(char byte)
{
	return byte == ' ' || byte == '\t';
}

/* If the line is this header, leaves only its value in it. */
static bool strip_header(struct line *line, const char *header)
{
	size_t length = strlen(header);

	if (line->length < length || strncasecmp(line->text, header, length) != 0)
		return false;
	while (length < line->length && is_blank(line->text[length]))
		length++;
	line->text += length;
	line->length -= length;
	while (line->length && is_blank(line->text[line->length - 1]))
		line->length--;
	return true;
}

static void take_host(struct line value, const struct name_sink *sink)
{
	bool bracketed = value.length && *value.text == '[';
	const char *start = value.text + bracketed;
	const char *end = memchr(start, bracketed ? ']' : ':', value.length - bracketed);

	name_emit(sink, start, end ? (size_t)(end - start) : value.length - bracketed);
}

static size_t number_in_line(struct line value)
{
	size_t number = 0;

	for (size_t i = 0; i < MIN(value.length, 9) && (uint8_t)(value.text[i] - '0') < 10; i++)
		number = 10 * number + value.text[i] - '0';
	return number;
}

/* Whether the bytes, as far as they go, are a method, a space and the start of a target. */
static bool may_be_request(const uint8_t *bytes, size_t length)
{
	size_t end = 0;

	while (end < MIN(length, MAX_METHOD_LENGTH) &&
	       (may_start_http(bytes[end]) || (end && (bytes[end] == '-' || bytes[end] == '_'))))
		end++;
	if (end < length && (end < 3 || bytes[end] != ' '))
		return false;
	return end + 1 >= length || bytes[end + 1] >= ' ';
}

/* With PARSE_DONE, *size is that of the request and its body, or at least `length`. */
static enum parse_outcome parse_request(const uint8_t *bytes, size_t length, size_t *size,
					const struct name_sink *sink)
{
	bool has_host = false;
	size_t offset = 0;
	size_t body = 0;
	struct line line;

	if (!may_be_request(bytes, length))
		return PARSE_FOREIGN;
	if (!take_line(bytes, length, &offset, &line))
		return PARSE_SHORT;
	if (!memmem(line.text, line.length, " HTTP/", 6))
		return PARSE_FOREIGN;
	while (take_line(bytes, length, &offset, &line)) {
		if (!line.length) {
			*size = offset + body;
			return PARSE_DONE;
		}
		if (strip_header(&line, "host:")) {
			take_host(line, sink);
			has_host = true;
		} else if (strip_header(&line, "content-length:")) {
			body = number_in_line(line);
		}
	}
	*size = length;
	return has_host ? PARSE_DONE : PARSE_SHORT;
}

enum parse_outcome parse_http(const uint8_t *bytes, size_t length, size_t *used,
			      const struct name_sink *sink)
{
	for (*used = 0; *used < length;) {
		size_t size = 0;
		enum parse_outcome outcome =
			parse_request(bytes + *used, length - *used, &size, sink);

		if (outcome != PARSE_DONE)
			return outcome == PARSE_FOREIGN && *used ? PARSE_DONE : outcome;
		*used += size;
	}
	return PARSE_DONE;
}
