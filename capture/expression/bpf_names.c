/*
 * Finds the names of hosts in a libpcap filter. Compiling one may ask DNS about it, which tells
 * whoever runs that domain that someone is looking, and may not give the address of the packet's
 * day.
 */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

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

struct name_search {
	const char *next;
	/* A bare value takes the keywords before it, which a closing parenthesis gives back. */
	bool other_names[EXPRESSION_MAX_DEPTH + 1];
	size_t depth;
};

static struct word next_name(struct name_search *search)
{
	while (*search->next) {
		bool *other_names = &search->other_names[MIN(search->depth, EXPRESSION_MAX_DEPTH)];
		const char *start = search->next, *end = start;

		if (*start == '\\')
			end += 1 + strcspn(start + 1, " !()\n\t");
		else if (isalnum((unsigned char)*start) || *start == ':')
			while (isalnum((unsigned char)*end) || (*end && strchr("-_.:", *end)))
				end++;

		struct word word = { start, end - start };

		search->next += word.length ?: 1;
		if (!word.length) {
			if (*start == '(' && ++search->depth <= EXPRESSION_MAX_DEPTH)
				search->other_names[search->depth] = *other_names;
			if (*start == ')' && search->depth) {
				if (search->depth > EXPRESSION_MAX_DEPTH)
					*other_names = false;
				search->depth--;
			}
		} else if (!is_one_of(word, (const char *const[]){ "and", "or", "not", NULL })) {
			enum word_class class = *start == '\\' ? WORD_NAME : classify(word);

			if (class == WORD_NAME && !*other_names)
				return word;
			if (class == WORD_KEYWORD)
				*other_names = takes_other_names(word);
		}
	}
	return (struct word){ 0 };
}

struct word bpf_find_host_name(const char *filter)
{
	return next_name(&(struct name_search){ .next = filter });
}

/* NULL if out of memory. */
static char *replace_names(const char *filter, const char *address)
{
	struct name_search search = { .next = filter };
	char *text = NULL;
	size_t size;
	FILE *out = open_memstream(&text, &size);

	if (!out)
		return NULL;
	for (struct word name; (name = next_name(&search)).start; filter = search.next)
		fprintf(out, "%.*s %s", (int)(name.start - filter), filter, address);
	fputs(filter, out);
	if (!fclose(out))
		return text;
	free(text);
	return NULL;
}

bool expression_may_be_bpf(const char *filter)
{
	char *nameless = replace_names(filter, "0.0.0.0");
	struct expression *tree;
	struct error error;
	bool is_good = false;

	if (nameless && !expression_parse("", 0, &tree, NULL)) {
		/* A name may stand for another kind of address, so only the grammar is judged. */
		is_good = !expression_add_bpf(&tree, nameless, &error) ||
			  (strcmp(nameless, filter) != 0 && !strstr(error.message, "syntax"));
		expression_free(tree);
	}
	free(nameless);
	return is_good;
}
