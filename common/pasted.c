#include "common/pasted.h"

#include <stdbool.h>
#include <string.h>
#include <strings.h>

#include "common/macros.h"

static const struct {
	uint16_t first, last;
	char plain; /* 0 for one that cannot be seen */
} characters[] = {
	{ 0x00a0, 0x00a0, ' ' }, { 0x00ab, 0x00ab, '"' },  { 0x00ad, 0x00ad, 0 },
	{ 0x00bb, 0x00bb, '"' }, { 0x2000, 0x200a, ' ' },  { 0x200b, 0x200f, 0 },
	{ 0x2010, 0x2015, '-' }, { 0x2018, 0x201b, '\'' }, { 0x201c, 0x201f, '"' },
	{ 0x2024, 0x2024, '.' }, { 0x2028, 0x2029, ' ' },  { 0x202a, 0x202e, 0 },
	{ 0x202f, 0x202f, ' ' }, { 0x205f, 0x205f, ' ' },  { 0x2060, 0x2069, 0 },
	{ 0x2212, 0x2212, '-' }, { 0x3000, 0x3000, ' ' },  { 0x3002, 0x3002, '.' },
	{ 0xfeff, 0xfeff, 0 },	 { 0xff0e, 0xff0e, '.' },  { 0xff1a, 0xff1a, ':' },
};

static const struct {
	const char *defanged;
	char plain;
} fangs[] = {
	{ "[.]", '.' },	  { "(.)", '.' },   { "{.}", '.' }, { "[dot]", '.' },
	{ "(dot)", '.' }, { "{dot}", '.' }, { "[:]", ':' }, { "[/]", '/' },
};

/* The character of two or three bytes with which the text ends, or 0. */
static unsigned int last_character(const unsigned char *end, size_t length, size_t *size)
{
	if (length < 2 || (end[-1] & 0xc0) != 0x80)
		return 0;
	*size = 2;
	if (end[-2] == 0xc2)
		return end[-1];
	*size = 3;
	if (length < 3 || (end[-2] & 0xc0) != 0x80 || (end[-3] & 0xf0) != 0xe0)
		return 0;
	return (end[-3] & 0x0f) << 12 | (end[-2] & 0x3f) << 6 | (end[-1] & 0x3f);
}

/* Working on the end of what is written leaves nothing that a second pass would change. */
static size_t replace_end(char *plain, size_t length)
{
	size_t size = 0;
	unsigned int code = last_character((unsigned char *)plain + length, length, &size);

	for (size_t i = 0; code && i < ARRAY_LENGTH(characters); i++) {
		if (code >= characters[i].first && code <= characters[i].last) {
			plain[length - size] = characters[i].plain;
			return length - size + (characters[i].plain != 0);
		}
	}
	for (size_t i = 0; strchr("])}", plain[length - 1]) && i < ARRAY_LENGTH(fangs); i++) {
		size = strlen(fangs[i].defanged);
		if (size <= length &&
		    !strncasecmp(plain + length - size, fangs[i].defanged, size)) {
			plain[length - size] = fangs[i].plain;
			return length - size + 1;
		}
	}
	return length;
}

/* Of the object that starts here, or 0. */
static size_t json_length(const char *text)
{
	bool in_string = false;
	size_t length = 0, depth = 0;

	if (*text != '{' || text[1 + strspn(text + 1, " \t\r\n")] != '"')
		return 0;
	do {
		char byte = text[length++];

		if (byte == '\\' && text[length])
			length++;
		else if (byte == '"')
			in_string = !in_string;
		else if (!in_string)
			depth += (byte == '{') - (byte == '}');
	} while (depth && text[length]);
	return length;
}

size_t pasted_to_plain(const char *text, char *plain, uint32_t *origins)
{
	size_t length = 0, json_end = 0;

	for (size_t at = 0;; at++) {
		if (at >= json_end)
			json_end = at + json_length(text + at);
		if (origins)
			origins[length] = at;
		plain[length] = text[at];
		if (!text[at])
			return length;
		length = at < json_end ? length + 1 : replace_end(plain, length + 1);
	}
}
