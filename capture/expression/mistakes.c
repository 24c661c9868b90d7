/* Names the cause when a word was written for some other program. */
#include <ctype.h>

#include "capture/expression/parser.h"

static bool starts_with(const char *text, const char *start)
{
	return !strncasecmp(text, start, strlen(start));
}

static bool is_display_field(const struct expression_parser *parser, struct word word)
{
	static const char *const operators[] = { "=",	"!=",  "<",   ">",	   "~",
						 "eq ", "ne ", "in ", "contains ", "matches " };
	struct expression_parser ahead = *parser;

	parser_take(&ahead);
	for (size_t i = 0; i < ARRAY_LENGTH(operators); i++)
		if (starts_with(ahead.next, operators[i]))
			return isalpha((unsigned char)*word.start);
	return false;
}

static bool has_padded_octet(struct word word)
{
	if (strspn(word.start, "0123456789.") < word.length ||
	    !memchr(word.start, '.', word.length))
		return false;
	for (size_t i = 0; i + 1 < word.length; i++)
		if ((!i || word.start[i - 1] == '.') && word.start[i] == '0' &&
		    word.start[i + 1] != '.')
			return true;
	return false;
}

const char *parser_guess_mistake(const struct expression_parser *parser)
{
	struct word word = parser_peek(parser);
	const char *end = word.start + word.length;

	if (parser->consumed && parser->consumed > parser->text &&
	    isdigit((unsigned char)parser->consumed[-1]) &&
	    (starts_with(word.start, "->") || starts_with(word.start, "> ") ||
	     starts_with(word.start, "\u2192")))
		return "for a direction, write 'src 10.0.0.1:80 and dst 10.0.0.2:443'";
	for (const char *byte = word.start; byte < end; byte++)
		if (*byte & 0x80)
			return "unknown word, with a character beyond ASCII that may only look like the one that was meant; type it again";
	if (word.length &&
	    ((end[-1] == ':' && starts_with(end, "//")) || starts_with(end, "[://]")))
		return "this is a URL; give only its host, as in 'name example.com' or 'host 10.0.0.1'";
	if (is_display_field(parser, word))
		return "this looks like a display filter of Wireshark's; write tcpdump's words, as in 'host 10.0.0.1 and tcp port 80'";
	if (has_padded_octet(word))
		return "an address with leading zeros is octal to some programs and decimal to others; leave them out";
	if (*word.start == ',' || *word.start == ';')
		return "join tests with 'and' or 'or', or put many addresses in a file for --list";
	if (*word.start == '%')
		return "packets do not carry an IPv6 address's zone; leave it out";
	return NULL;
}
