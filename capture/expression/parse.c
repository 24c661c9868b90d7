/* The outer grammar: and, or, not and parentheses, with tcpdump's precedence. */
#include <errno.h>
#include <stdlib.h>

#include "capture/expression/parser.h"
#include "common/pasted.h"

struct expression *parser_leaf(struct expression_parser *parser, struct expression leaf)
{
	struct expression *node = parser_allocate(parser, sizeof(*node));

	if (node) {
		*node = leaf;
		node->depth = 1;
	}
	return node;
}

static void fail_to_grow(struct expression_parser *parser, int status)
{
	struct word place = { parser->consumed - 1, 1 };

	if (status == -E2BIG) {
		parser_fail(parser, place, "nested more than %d levels deep", EXPRESSION_MAX_DEPTH);
	} else {
		parser_fail(parser, place, "out of memory");
		parser->status = status;
	}
}

struct expression *parser_join(struct expression_parser *parser, enum expression_kind kind,
			       struct expression *left, struct expression *right)
{
	if (left && right) {
		int status = expression_join(kind, &left, right);

		if (!status)
			return left;
		fail_to_grow(parser, status);
	}
	expression_free(left);
	expression_free(right);
	return NULL;
}

static struct expression *put_above(struct expression_parser *parser, enum expression_kind kind,
				    struct expression *child)
{
	struct expression *node = NULL;

	if (!child)
		return NULL;

	int status = expression_join(kind, &node, child);

	if (status) {
		fail_to_grow(parser, status);
		expression_free(child);
	}
	return node;
}

struct expression *parser_negate(struct expression_parser *parser, struct expression *child)
{
	return put_above(parser, EXPRESSION_NOT, child);
}

/* "and" and "or" bind equally, from left to right. */
static struct expression *parse_sequence(struct expression_parser *parser)
{
	struct expression *left = parse_operand(parser);

	while (left) {
		enum expression_kind kind;

		if (parser_accept(parser, "and") || parser_accept_symbol(parser, "&&"))
			kind = EXPRESSION_AND;
		else if (parser_accept(parser, "or") || parser_accept_symbol(parser, "||"))
			kind = EXPRESSION_OR;
		else
			break;
		left = parser_join(parser, kind, left, parse_operand(parser));
	}
	return left;
}

static struct expression *parse_group(struct expression_parser *parser)
{
	struct word opening = { parser->consumed - 1, 1 };
	bool is_quote = *opening.start != '(';
	const char closing[] = { is_quote ? *opening.start : ')', '\0' };
	struct expression *group = parse_sequence(parser);

	if (!group || parser_accept_symbol(parser, closing))
		return group;
	expression_free(group);
	if (*parser->next)
		return parser_expected(parser, is_quote ? "'and', 'or' or the closing quote"
							: "'and', 'or' or ')'");
	return parser_fail(parser, opening, "this %s is never closed",
			   is_quote ? "quote" : "parenthesis");
}

bool parser_at_quote(const struct expression_parser *parser)
{
	return *parser->next && strchr("\"'`", *parser->next) &&
	       parser->qualifiers.value != VALUE_NAME;
}

/* After a name, quotes hold another name, unless they hold several words. */
static bool at_group(const struct expression_parser *parser)
{
	const char *text = parser->next;

	return *text == '(' || parser_at_quote(parser) ||
	       (*text && strchr("\"'`", *text) && text[1 + strcspn(text + 1, " \"'`")] == ' ');
}

/* Gives EXPRESSION_ALL if none is next. */
static enum expression_kind accept_prefix(struct expression_parser *parser)
{
	if (parser_accept(parser, "not") || parser_accept_symbol(parser, "!"))
		return EXPRESSION_NOT;
	if (parser_accept(parser, "inner"))
		return EXPRESSION_INNER;
	return parser_accept(parser, "outer") ? EXPRESSION_OUTER : EXPRESSION_ALL;
}

struct expression *parse_operand(struct expression_parser *parser)
{
	if (parser_at_community_id(parser))
		return parse_community_id(parser);
	if (parser_at_relation(parser)) {
		parser->qualifiers.value = VALUE_NONE;
		return parse_relation(parser);
	}

	enum expression_kind prefix = accept_prefix(parser);

	if (!prefix && !at_group(parser))
		return parse_primitive(parser);
	if (!prefix)
		parser_advance(parser, 1);
	if (!parser_descend(parser))
		return NULL;

	struct expression *operand =
		prefix ? put_above(parser, prefix, parse_operand(parser)) : parse_group(parser);

	parser->nesting--;
	return operand;
}

static struct expression *parse_whole(struct expression_parser *parser)
{
	parser_advance(parser, 0);
	if (!*parser->next)
		return parser_leaf(parser, (struct expression){ .kind = EXPRESSION_ALL });

	struct expression *tree = parse_sequence(parser);

	if (!tree || !*parser->next)
		return tree;
	expression_free(tree);
	if (*parser->next == ')')
		return parser_fail(parser, (struct word){ parser->next, 1 },
				   "this parenthesis was never opened");
	return parser_expected(parser, "'and' or 'or'");
}

int expression_read(const char *text, struct time_reading *reading, struct expression **expression,
		    struct expression_error *fault)
{
	struct expression_error unwanted;
	struct expression_parser parser = { .reading = reading, .fault = fault ?: &unwanted };
	size_t size = (text ? strlen(text) : 0) + 1;

	*expression = NULL;
	parser.next = parser.text = text ?: "";
	if (size > EXPRESSION_MAX_LENGTH + 1) {
		parser_fail(&parser, (struct word){ parser.text + EXPRESSION_MAX_LENGTH, 1 },
			    "the expression is longer than %d bytes", EXPRESSION_MAX_LENGTH);
		return parser.status;
	}

	uint32_t *origins = parser_allocate(&parser, size * (sizeof(*origins) + 1));

	if (!origins)
		return parser.status;

	char *plain = (char *)(origins + size);
	size_t length = pasted_to_plain(parser.text, plain, origins);

	parser.next = parser.text = plain;
	*expression = parse_whole(&parser);
	if (parser.status) {
		fault = parser.fault;
		fault->length = origins[MIN(fault->offset + fault->length, length)];
		fault->offset = origins[MIN(fault->offset, length)];
		fault->length -= fault->offset;
	}
	free(origins);
	return parser.status;
}

int expression_parse(const char *text, int64_t now, struct expression **expression,
		     struct expression_error *fault)
{
	return expression_read(text, &(struct time_reading){ .now_ns = now }, expression, fault);
}
