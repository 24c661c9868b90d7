#include "common/config_file.h"

#include <ctype.h>
#include <errno.h>
#include <ini.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define LARGEST_FILE (1 << 20)

/*
 * inih cuts lines at 200 bytes and section names at 50, and takes an indented line for the rest of
 * the one before. So it is fed trimmed lines up to their '=', and what it would cut is kept here.
 */
struct parser {
	char *next;
	const char *value;
	struct config_entry entry;
	config_visitor *visit;
	void *context;
	struct error *error;
	unsigned int failed_line;
};

static char *trim(char *text)
{
	size_t length = strlen(text);

	while (length && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	while (isspace((unsigned char)*text))
		text++;
	return text;
}

static char *cut_comment(char *text)
{
	for (char *at = text; *at; at++) {
		bool starts_word = at == text || isspace((unsigned char)at[-1]) || at[-1] == '=';
		char *close =
			starts_word && (*at == '"' || *at == '\'') ? strchr(at + 1, *at) : NULL;

		if (close) {
			at = close;
		} else if ((*at == '#' || *at == ';') &&
			   (at == text || isspace((unsigned char)at[-1]))) {
			*at = '\0';
			break;
		}
	}
	return text;
}

static char *unquote(char *text)
{
	size_t length = strlen(text);

	if (length < 2 || (*text != '"' && *text != '\'') ||
	    strchr(text + 1, *text) != text + length - 1)
		return text;
	text[length - 1] = '\0';
	return text + 1;
}

static char *fold(char *word)
{
	for (char *at = word; *at; at++)
		*at = *at == '-' ? '_' : (char)tolower((unsigned char)*at);
	return word;
}

static void enter_section(struct parser *parser, char *title)
{
	char *name = title + strcspn(title, " \t");

	if (*name)
		*name++ = '\0';
	parser->entry.section = fold(title);
	parser->entry.name = unquote(trim(name));
}

static char *next_line(char *out, int size, void *context)
{
	struct parser *parser = context;
	char *line = parser->next, *end = line + strcspn(line, "\r\n");

	if (!*line || parser->failed_line)
		return NULL;
	parser->next = end + (end[0] == '\r' && end[1] == '\n' ? 2 : end[0] != '\0');
	parser->entry.line++;
	*end = '\0';
	line = trim(cut_comment(line));

	size_t length = strlen(line), key_length = strcspn(line, "=");

	if (*line == '[' && line[length - 1] == ']') {
		line[length - 1] = '\0';
		enter_section(parser, trim(line + 1));
		snprintf(out, size, "[]");
	} else if (key_length && key_length < length && key_length + 4 < (size_t)size &&
		   strcspn(line, ":[;") > key_length) {
		parser->value = unquote(trim(line + key_length + 1));
		snprintf(out, size, "%.*s=", (int)key_length, line);
	} else {
		if (length)
			parser->failed_line = parser->entry.line;
		error_set(parser->error, -EINVAL, "expected 'key = value' or '[section]'");
		*out = '\0';
	}
	return out;
}

static int take_entry(void *context, const char *section, const char *key, const char *value)
{
	struct parser *parser = context;
	struct config_entry entry = parser->entry;
	struct error cause = { "" };
	char folded[INI_MAX_LINE];

	(void)section;
	(void)value;
	snprintf(folded, sizeof(folded), "%s", key);
	entry.key = fold(folded);
	entry.value = parser->value;

	int result = parser->visit(parser->context, &entry, &cause);

	if (!result)
		return 1;
	parser->failed_line = entry.line;
	if (result != -ENOENT)
		error_set(parser->error, result, "%s: %s", key,
			  *cause.message ? cause.message : strerror(-result));
	else if (*entry.section)
		error_set(parser->error, result, "unknown key '%s' in [%s]", key, entry.section);
	else
		error_set(parser->error, result, "unknown key '%s'", key);
	return 0;
}

int config_file_parse(const char *path, const char *text, size_t length, config_visitor *visit,
		      void *context, struct error *error)
{
	if (memchr(text, '\0', length))
		return error_set(error, -EINVAL, "%s is not plain text; save it as UTF-8", path);

	char *copy = strndup(text, length);

	if (!copy)
		return error_set(error, -ENOMEM, "%s: out of memory", path);

	struct parser parser = {
		.next = copy + (strncmp(copy, "\xef\xbb\xbf", 3) == 0 ? 3 : 0),
		.entry = { .section = "", .name = "" },
		.visit = visit,
		.context = context,
		.error = error,
	};
	int line = ini_parse_stream(next_line, &parser, take_entry, &parser);

	free(copy);
	if (parser.failed_line || line)
		return error_prefix(error, -EINVAL, "%s:%u", path, parser.entry.line);
	return 0;
}

int config_file_read(const char *path, config_visitor *visit, void *context, struct error *error)
{
	FILE *file = fopen(path, "re");
	char *text = file ? malloc(LARGEST_FILE + 1) : NULL;
	size_t length = text ? fread(text, 1, LARGEST_FILE + 1, file) : 0;
	int result = -errno;

	if (!text || ferror(file))
		error_set(error, result, "cannot read %s: %s", path, strerror(-result));
	else if (length > LARGEST_FILE)
		result = error_set(error, -EFBIG, "%s is too large for a configuration file", path);
	else
		result = config_file_parse(path, text, length, visit, context, error);
	free(text);
	if (file)
		fclose(file);
	return result;
}
