/*
 * Finds the names of hosts in a libpcap filter. Compiling one would ask DNS about it, which tells
 * whoever runs that domain that someone is looking, and may not give the address of the packet's
 * day.
 */
#include <ctype.h>

#include "capture/expression/parser.h"

#define LONGEST_WORD 256

static bool is_one_of(struct word word, const char *const *keywords)
{
	for (; *keywords; keywords++)
		if (word.length == strlen(*keywords) && !memcmp(word.start, *keywords, word.length))
			return true;
	return false;
}

/* Those whose values are names of something other than a host. */
static bool takes_other_names(struct word word)
{
	return is_one_of(word,
			 (const char *const[]){ "port", "portrange", "proto", "protochain", "type",
						"subtype", "dir", "direction", "on", "ifname",
						"rset", "ruleset", "reason", "action", NULL });
}

enum word_class {
	WORD_VALUE,
	WORD_KEYWORD,
	WORD_NAME
};

/* Only libpcap knows its keywords. Nothing is looked up for a word in this place. */
static enum word_class classify(struct word word)
{
	char probe[LONGEST_WORD + 16];
	struct error failure;

	if (word.length > LONGEST_WORD)
		return WORD_NAME;
	snprintf(probe, sizeof(probe), "iso proto %.*s", (int)word.length, word.start);
	if (bpf_compiles(probe, LINK_ETHERNET, &failure))
		return isdigit((unsigned char)*word.start) ? WORD_VALUE : WORD_KEYWORD;
	if (strstr(failure.message, "unknown"))
		return WORD_NAME;
	return strstr(failure.message, "syntax") ? WORD_KEYWORD : WORD_VALUE;
}

struct word bpf_find_host_name(const char *filter)
{
	/* A bare value takes the keywords before it, which a parenthesis gives back as it closes.
	 */
	bool names_allowed[EXPRESSION_MAX_DEPTH + 1] = { false };
	size_t depth = 0;

	for (const char *next = filter; *next;) {
		bool *allowed = &names_allowed[MIN(depth, EXPRESSION_MAX_DEPTH)];
		struct word word = { next, 0 };

		if (*next == '\\') {
			word = (struct word){ ++next, 0 };
			word.length = strcspn(next, " !()\n\t");
			next += word.length;
			if (!*allowed)
				return word;
			continue;
		}
		if (isalnum((unsigned char)*next) || *next == ':')
			while (isalnum((unsigned char)*next) || (*next && strchr("-_.:", *next)))
				next++;
		word.length = next - word.start;
		if (!word.length) {
			if (*next == '(' && ++depth <= EXPRESSION_MAX_DEPTH)
				names_allowed[depth] = *allowed;
			if (*next++ == ')' && depth && depth-- > EXPRESSION_MAX_DEPTH)
				*allowed = false;
		} else if (!is_one_of(word, (const char *const[]){ "and", "or", "not", NULL })) {
			enum word_class class = classify(word);

			if (class == WORD_NAME && !*allowed)
				return word;
			if (class == WORD_KEYWORD)
				*allowed = takes_other_names(word);
		}
	}
	return (struct word){ 0 };
}
