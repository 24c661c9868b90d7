#include "capture/extcap/filter.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "capture/expression/expression.h"
#include "common/macros.h"

static bool is_expression(const char *text, struct expression_error *fault)
{
	struct expression *tree;
	int status = expression_parse(text, (int64_t)clock_realtime_ns(), &tree, fault);

	expression_free(tree);
	return !status;
}

/* The length of the word or the symbol, if either is at this place in the text. */
static size_t word_at(const char *text, const char *place, const char *word, const char *symbol)
{
	size_t length = strlen(word);

	if (symbol && !strncmp(place, symbol, strlen(symbol)))
		return strlen(symbol);
	if (strncmp(place, word, length) != 0 || isalnum((unsigned char)place[length]) ||
	    (place > text && isalnum((unsigned char)place[-1])))
		return 0;
	return length;
}

/* Whether the terms between its outermost "and"s mean the same when they are read one by one. */
static bool can_be_parted(const char *filter)
{
	/* In libpcap, these move the headers that all later terms look at. */
	static const char *const shifting[] = { "vlan", "mpls", "pppoes", "geneve", "vxlan" };
	int depth = 0;

	for (const char *place = filter; *place; place++) {
		depth += (*place == '(') - (*place == ')');
		if (!depth && word_at(filter, place, "or", "||"))
			return false;
		for (size_t i = 0; i < ARRAY_LENGTH(shifting); i++)
			if (word_at(filter, place, shifting[i], NULL))
				return false;
	}
	return true;
}

/* A bare address or port would need the keywords of the term before it. */
static bool starts_with_value(const char *term)
{
	while (*term && (strchr(" \t(!", *term) || word_at(term, term, "not", NULL)))
		term += *term == 'n' ? strlen("not") : 1;
	return !isalpha((unsigned char)*term) || term[strcspn(term, " \t[:")] == ':';
}

static int append_term(char **sum, const char *term)
{
	char *longer;

	if (asprintf(&longer, "%s%s%s", *sum ?: "", *sum ? " and " : "", term) < 0)
		return -ENOMEM;
	free(*sum);
	*sum = longer;
	return 0;
}

static int place_term(const char *start, const char *end, struct filter_parts *parts)
{
	start += strspn(start, " \t");
	while (end > start && isspace((unsigned char)end[-1]))
		end--;

	char *term = strndup(start, end - start);
	int status = term ? -EINVAL : -ENOMEM;

	if (term && !starts_with_value(term) && is_expression(term, NULL))
		status = append_term(&parts->expression, term);
	else if (term && !starts_with_value(term) && expression_may_be_bpf(term))
		status = append_term(&parts->bpf, term);
	free(term);
	return status;
}

static int place_terms(const char *filter, struct filter_parts *parts)
{
	const char *start = filter, *place = filter;
	int depth = 0, status = 0;

	while (*place && !status) {
		size_t length = depth ? 0 : word_at(filter, place, "and", "&&");

		depth += (*place == '(') - (*place == ')');
		if (length) {
			status = place_term(start, place, parts);
			start = place + length;
		}
		place += length ?: 1;
	}
	return status ?: place_term(start, place, parts);
}

int filter_split(const char *filter, struct filter_parts *parts)
{
	*parts = (struct filter_parts){ 0 };
	if (is_expression(filter, NULL))
		return append_term(&parts->expression, filter);
	if (can_be_parted(filter) && !place_terms(filter, parts))
		return 0;
	free(parts->expression);
	free(parts->bpf);
	*parts = (struct filter_parts){ 0 };
	return append_term(&parts->bpf, filter);
}

int filter_check(const char *filter, struct error *error)
{
	struct expression_error fault;
	struct filter_parts parts;

	if (is_expression(filter, &fault))
		return 0;

	bool is_good =
		!filter_split(filter, &parts) && (!parts.bpf || expression_may_be_bpf(parts.bpf));

	free(parts.expression);
	free(parts.bpf);
	return is_good ? 0
		       : error_set(error, -EINVAL, "character %zu: %s", fault.offset + 1,
				   fault.message);
}
