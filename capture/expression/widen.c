/* From an expression about packets to one that takes in the whole of their flows. */
#include <stdlib.h>

#include "capture/expression/expression.h"

/* Whether all the packets of a flow give the same outcome, apart from their times. */
static bool is_constant(const struct expression *expression)
{
	switch (expression->kind) {
	case EXPRESSION_AND:
	case EXPRESSION_OR:
	case EXPRESSION_NOT:
		for (size_t i = 0; i < expression->child_count; i++)
			if (!is_constant(expression->children[i]))
				return false;
		return true;
	case EXPRESSION_NET:
	case EXPRESSION_PORT:
		return expression->direction == DIRECTION_EITHER;
	case EXPRESSION_ALL:
	case EXPRESSION_PROTOCOL:
	case EXPRESSION_FEATURE:
	case EXPRESSION_TIME:
	case EXPRESSION_NAME:
	case EXPRESSION_COMMUNITY_ID:
	case EXPRESSION_LISTED:
		return true;
	default:
		return false;
	}
}

static bool is_junction(const struct expression *expression)
{
	return expression->kind == EXPRESSION_AND || expression->kind == EXPRESSION_OR;
}

/* What one layer lacks another may have, so a "not" that was confined rules nothing out. */
static struct expression *widen(const struct expression *expression, bool confined)
{
	if (expression_confines(expression))
		return widen(expression->children[0], true);

	struct expression *wide = malloc(sizeof(*wide));

	if (!wide)
		return NULL;
	*wide = *expression;
	if (expression->kind == EXPRESSION_NET || expression->kind == EXPRESSION_PORT)
		wide->direction = DIRECTION_EITHER;
	else if ((!is_junction(expression) && !is_constant(expression)) ||
		 (confined && expression->kind == EXPRESSION_NOT))
		*wide = (struct expression){ .kind = EXPRESSION_ALL, .depth = 1 };
	if (!is_junction(wide))
		return wide;
	wide->children = calloc(expression->child_count, sizeof(struct expression *));
	for (wide->child_count = 0; wide->child_count < expression->child_count;) {
		struct expression *child =
			wide->children ? widen(expression->children[wide->child_count], confined)
				       : NULL;

		if (!child) {
			expression_free_widened(wide);
			return NULL;
		}
		wide->children[wide->child_count++] = child;
	}
	return wide;
}

struct expression *expression_widen(const struct expression *expression)
{
	return widen(expression, false);
}

void expression_free_widened(struct expression *wide)
{
	if (wide && is_junction(wide)) {
		for (size_t i = 0; i < wide->child_count; i++)
			expression_free_widened(wide->children[i]);
		free(wide->children);
	}
	free(wide);
}
