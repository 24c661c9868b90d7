#include "capture/query/judge.h"

#include "capture/index/ranges.h"
#include "common/macros.h"

#define FAMILY_FEATURES (FEATURE_IPV4 | FEATURE_IPV6)

enum verdict judge_interval(int64_t min, int64_t max, int64_t low, int64_t high)
{
	if (max < low || min > high || low > high)
		return NONE_MATCH;
	return min >= low && max <= high ? ALL_MATCH : SOME_MAY_MATCH;
}

static uint32_t features_of(enum layer_family family)
{
	return family == FAMILY_IPV4 ? FEATURE_IPV4 : family == FAMILY_IPV6 ? FEATURE_IPV6 : 0;
}

static bool ranges_allow(const struct expression *leaf, const struct ranges *ranges)
{
	switch (leaf->kind) {
	case EXPRESSION_NET:
		return ranges_may_have_net(ranges, &leaf->net.address, leaf->net.prefix_length);
	case EXPRESSION_PORT:
		return ranges_may_have_ports(ranges, leaf->port.low, leaf->port.high) &&
		       (!leaf->port.protocol ||
			ranges_may_have_protocol(ranges, leaf->port.protocol));
	case EXPRESSION_PROTOCOL:
		return ranges_may_have_protocol(ranges, leaf->protocol);
	case EXPRESSION_FEATURE:
		return ranges->features & leaf->feature.feature;
	default:
		return true;
	}
}

/* Whether some layer has this protocol, in any family. */
static enum verdict judge_protocol(uint8_t protocol, const struct evidence *evidence)
{
	const struct tree_path *path = evidence->path;

	if (!(evidence->known & PART_PROTOCOL))
		return SOME_MAY_MATCH;
	if ((path->flags & PATH_HAS_LAYER) && path->protocol == protocol)
		return ALL_MATCH;
	return path->flags & PATH_MIXED ? SOME_MAY_MATCH : NONE_MATCH;
}

/* Whether the layers that a leaf could match are of the family that it asks for. */
static enum verdict judge_family(enum layer_family family, const struct evidence *evidence)
{
	if (family == FAMILY_ANY)
		return ALL_MATCH;
	if (!(evidence->known & PART_RECORD_TYPE) || !features_of(family))
		return SOME_MAY_MATCH;
	if (!(evidence->path->features & features_of(family)))
		return NONE_MATCH;
	return (evidence->path->features & FAMILY_FEATURES) == features_of(family) ? ALL_MATCH
										   : SOME_MAY_MATCH;
}

static enum verdict least(enum verdict first, enum verdict second)
{
	return MIN(first, second);
}

static enum verdict judge_by_path(const struct expression *leaf, const struct evidence *evidence)
{
	switch (leaf->kind) {
	case EXPRESSION_PROTOCOL:
		return least(judge_family(leaf->family, evidence),
			     judge_protocol(leaf->protocol, evidence));
	case EXPRESSION_PORT:
		if (leaf->port.protocol &&
		    judge_protocol(leaf->port.protocol, evidence) == NONE_MATCH)
			return NONE_MATCH;
		return least(judge_family(leaf->family, evidence), SOME_MAY_MATCH);
	case EXPRESSION_NET:
		return least(judge_family(leaf->family, evidence), SOME_MAY_MATCH);
	case EXPRESSION_FEATURE:
		if (!(evidence->known & PART_RECORD_TYPE))
			return SOME_MAY_MATCH;
		if (!(evidence->path->features & leaf->feature.feature))
			return NONE_MATCH;
		return leaf->feature.has_value ? SOME_MAY_MATCH : ALL_MATCH;
	default:
		return SOME_MAY_MATCH;
	}
}

enum verdict judge(const struct expression *expression, const struct evidence *evidence)
{
	const struct ranges *ranges = evidence->ranges;
	enum verdict verdict;

	switch (expression->kind) {
	case EXPRESSION_ALL:
		return ALL_MATCH;
	case EXPRESSION_AND:
		verdict = ALL_MATCH;
		for (size_t i = 0; i < expression->child_count && verdict != NONE_MATCH; i++)
			verdict = least(verdict, judge(expression->children[i], evidence));
		return verdict;
	case EXPRESSION_OR:
		verdict = NONE_MATCH;
		for (size_t i = 0; i < expression->child_count && verdict != ALL_MATCH; i++) {
			enum verdict child = judge(expression->children[i], evidence);

			verdict = MAX(verdict, child);
		}
		return verdict;
	case EXPRESSION_NOT:
		return ALL_MATCH - judge(expression->children[0], evidence);
	case EXPRESSION_TIME:
		return judge_interval(evidence->min_time, evidence->max_time, expression->range.low,
				      expression->range.high);
	case EXPRESSION_LENGTH:
		return ranges ? judge_interval(ranges->min_length, ranges->max_length,
					       expression->range.low, expression->range.high)
			      : SOME_MAY_MATCH;
	default:
		if (ranges && !ranges_allow(expression, ranges))
			return NONE_MATCH;
		return evidence->path ? judge_by_path(expression, evidence) : SOME_MAY_MATCH;
	}
}

struct evidence evidence_of_branch(const struct totals *node, const struct tree_path *path,
				   unsigned int known)
{
	struct evidence evidence = { node->min_time, node->max_time, NULL, path, known };

	if (known & PART_MINUTE) {
		int64_t start = path->minute * TREE_MINUTE;

		evidence.min_time = MAX(evidence.min_time, start);
		if (evidence.max_time - start >= TREE_MINUTE)
			evidence.max_time = start + TREE_MINUTE - 1;
	}
	return evidence;
}

bool paths_help(const struct expression *expression)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (paths_help(expression->children[i]))
			return true;
	return expression->kind == EXPRESSION_PROTOCOL || expression->kind == EXPRESSION_FEATURE ||
	       (expression->kind == EXPRESSION_PORT && expression->port.protocol);
}

bool paths_decide(const struct expression *expression)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (!paths_decide(expression->children[i]))
			return false;
	return expression->child_count || expression->kind == EXPRESSION_ALL ||
	       expression->kind == EXPRESSION_TIME || expression->kind == EXPRESSION_PROTOCOL ||
	       (expression->kind == EXPRESSION_FEATURE && !expression->feature.has_value);
}
