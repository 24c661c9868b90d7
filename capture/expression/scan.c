/* Words, numbers and faults: the parser's view of its text. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "capture/expression/parser.h"

void parser_advance(struct expression_parser *parser, size_t length)
{
	parser->next += length;
	parser->consumed = parser->next;
	while (isspace((unsigned char)*parser->next))
		parser->next++;
}

struct word parser_peek(const struct expression_parser *parser)
{
	const unsigned char *end = (const unsigned char *)parser->next;

	/* Bytes beyond ASCII count, so that a fault covers whole characters. */
	while (*end && (isalnum(*end) || *end >= 0x80 || strchr(".:-_\\", *end)))
		end++;
	return (struct word){ parser->next, (const char *)end - parser->next };
}

struct word parser_take(struct expression_parser *parser)
{
	struct word word = parser_peek(parser);

	parser_advance(parser, word.length);
	return word;
}

bool parser_accept(struct expression_parser *parser, const char *keyword)
{
	if (!word_is(parser_peek(parser), keyword))
		return false;
	parser_take(parser);
	return true;
}

bool parser_accept_symbol(struct expression_parser *parser, const char *symbol)
{
	if (strncmp(parser->next, symbol, strlen(symbol)) != 0)
		return false;
	parser_advance(parser, strlen(symbol));
	return true;
}

void *parser_fail(struct expression_parser *parser, struct word place, const char *format, ...)
{
	va_list arguments;

	if (parser->status)
		return NULL;
	parser->status = -EINVAL;
	parser->fault->offset = place.start - parser->text;
	parser->fault->length = place.length;
	va_start(arguments, format);
	vsnprintf(parser->fault->message, sizeof(parser->fault->message), format, arguments);
	va_end(arguments);
	return NULL;
}

void *parser_expected(struct expression_parser *parser, const char *what)
{
	struct word place = parser_peek(parser);

	if (!*parser->next)
		return parser_fail(parser, place, "the expression ends where %s should follow",
				   what);
	if (!place.length)
		place.length = 1;
	if (parser_guess_mistake(parser))
		return parser_fail(parser, place, "%s", parser_guess_mistake(parser));
	return parser_fail(parser, place, "expected %s", what);
}

void *parser_allocate(struct expression_parser *parser, size_t size)
{
	void *memory = calloc(1, size);

	if (!memory) {
		parser_fail(parser, parser_peek(parser), "out of memory");
		parser->status = -ENOMEM;
	}
	return memory;
}

bool parser_descend(struct expression_parser *parser)
{
	if (++parser->nesting <= EXPRESSION_MAX_DEPTH)
		return true;
	parser_fail(parser, (struct word){ parser->consumed - 1, 1 },
		    "nested more than %d levels deep", EXPRESSION_MAX_DEPTH);
	return false;
}

bool parser_take_number(struct expression_parser *parser, const char *what, uint32_t maximum,
			uint32_t *value)
{
	char expected[80];

	if (word_to_number(parser_peek(parser), value) && *value <= maximum) {
		parser_take(parser);
		return true;
	}
	snprintf(expected, sizeof(expected), "%s from 0 to %" PRIu32, what, maximum);
	parser_expected(parser, expected);
	return false;
}

bool word_is(struct word word, const char *keyword)
{
	return word.length == strlen(keyword) && !strncasecmp(word.start, keyword, word.length);
}

bool word_copy(struct word word, char *text, size_t size)
{
	if (word.length >= size)
		return false;
	memcpy(text, word.start, word.length);
	text[word.length] = '\0';
	return true;
}

/* As in C and tcpdump, 0x starts hexadecimal and 0 starts octal. */
bool word_to_number(struct word word, uint32_t *value)
{
	char text[24];
	char *end;

	if (!word.length || !isdigit((unsigned char)*word.start) ||
	    !word_copy(word, text, sizeof(text)))
		return false;

	unsigned long long number = strtoull(text, &end, 0);

	*value = number;
	return !*end && number <= UINT32_MAX;
}
