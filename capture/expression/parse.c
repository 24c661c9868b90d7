/* The outer grammar: and, or, not and parentheses, with tcpdump's precedence. */
#include <errno.h>
#include <stdlib.h>

#include "capture/expression/parser.h"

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

struct expression *parser_negate(struct expression_parser *parser, struct expression *child)
{
	struct expression *node = NULL;

	if (!child)
		return NULL;

	int status = expression_join(EXPRESSION_NOT, &node, child);

	if (status) {
		fail_to_grow(parser, status);
		expression_free(child);
	}
	return node;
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
	struct expression *group = parse_sequence(parser);

	if (!group || parser_accept_symbol(parser, ")"))
		return group;
	expression_free(group);
	if (*parser->next)
		return parser_expected(parser, "'and', 'or' or ')'");
	return parser_fail(parser, opening, "this parenthesis is never closed");
}

struct expression *parse_operand(struct expression_parser *parser)
{
	if (parser_at_relation(parser)) {
		parser->qualifiers.value = VALUE_NONE;
		return parse_relation(parser);
	}

	bool negated = parser_accept(parser, "not") || parser_accept_symbol(parser, "!");

	if (!negated && !parser_accept_symbol(parser, "("))
		return parse_primitive(parser);
	if (!parser_descend(parser))
		return NULL;

	struct expression *operand =
		negated ? parser_negate(parser, parse_operand(parser)) : parse_group(parser);

	parser->nesting--;
	return operand;
}

static struct expression *parse_whole(struct expression_parser *parser)
{
	if (strnlen(parser->text, EXPRESSION_MAX_LENGTH + 1) > EXPRESSION_MAX_LENGTH)
		return parser_fail(parser, (struct word){ parser->text + EXPRESSION_MAX_LENGTH, 1 },
				   "the expression is longer than %d bytes", EXPRESSION_MAX_LENGTH);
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

int expression_parse(const char *text, int64_t now, struct expression **expression,
		     struct expression_error *fault)
{
	struct expression_error unwanted;
	struct expression_parser parser = { .text = text ? text : "", .now = now };

	parser.next = parser.text;
	parser.fault = fault ? fault : &unwanted;
	*expression = parse_whole(&parser);
	return parser.status;
}
