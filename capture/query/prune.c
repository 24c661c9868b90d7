#include "capture/query/prune.h"

#include "capture/expression/flow_set.h"
#include "capture/index/ranges.h"
#include "common/macros.h"

#define FAMILY_FEATURES (FEATURE_IPV4 | FEATURE_IPV6)

enum verdict prune_interval(int64_t min, int64_t max, int64_t low, int64_t high)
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
static enum verdict prune_by_protocol(uint8_t protocol, const struct synopsis *synopsis)
{
	const struct tree_path *path = synopsis->path;

	if (!(synopsis->known & PART_PROTOCOL))
		return SOME_MAY_MATCH;
	if ((path->flags & PATH_HAS_LAYER) && path->protocol == protocol)
		return ALL_MATCH;
	return path->flags & PATH_MIXED ? SOME_MAY_MATCH : NONE_MATCH;
}

/* Whether the layers that a leaf could match are of the family that it asks for. */
static enum verdict prune_by_family(enum layer_family family, const struct synopsis *synopsis)
{
	if (family == FAMILY_ANY)
		return ALL_MATCH;
	if (!(synopsis->known & PART_RECORD_TYPE) || !features_of(family))
		return SOME_MAY_MATCH;
	if (!(synopsis->path->features & features_of(family)))
		return NONE_MATCH;
	return (synopsis->path->features & FAMILY_FEATURES) == features_of(family) ? ALL_MATCH
										   : SOME_MAY_MATCH;
}

static enum verdict least(enum verdict first, enum verdict second)
{
	return MIN(first, second);
}

static enum verdict prune_by_path(const struct expression *leaf, const struct synopsis *synopsis)
{
	switch (leaf->kind) {
	case EXPRESSION_PROTOCOL:
		return least(prune_by_family(leaf->family, synopsis),
			     prune_by_protocol(leaf->protocol, synopsis));
	case EXPRESSION_PORT:
		if (leaf->port.protocol &&
		    prune_by_protocol(leaf->port.protocol, synopsis) == NONE_MATCH)
			return NONE_MATCH;
		return least(prune_by_family(leaf->family, synopsis), SOME_MAY_MATCH);
	case EXPRESSION_NET:
		return least(prune_by_family(leaf->family, synopsis), SOME_MAY_MATCH);
	case EXPRESSION_FEATURE:
		if (!(synopsis->known & PART_RECORD_TYPE))
			return SOME_MAY_MATCH;
		if (!(synopsis->path->features & leaf->feature.feature))
			return NONE_MATCH;
		return leaf->feature.has_value ? SOME_MAY_MATCH : ALL_MATCH;
	default:
		return SOME_MAY_MATCH;
	}
}

/* That all packets have a layer with something says nothing of the one that a test is confined to.
 */
static enum verdict judge(const struct expression *expression, const struct synopsis *synopsis,
			  bool confined)
{
	const struct ranges *ranges = synopsis->ranges;
	enum verdict verdict;

	switch (expression->kind) {
	case EXPRESSION_ALL:
		return ALL_MATCH;
	case EXPRESSION_AND:
		verdict = ALL_MATCH;
		for (size_t i = 0; i < expression->child_count && verdict != NONE_MATCH; i++)
			verdict =
				least(verdict, judge(expression->children[i], synopsis, confined));
		return verdict;
	case EXPRESSION_OR:
		verdict = NONE_MATCH;
		for (size_t i = 0; i < expression->child_count && verdict != ALL_MATCH; i++) {
			enum verdict child = judge(expression->children[i], synopsis, confined);

			verdict = MAX(verdict, child);
		}
		return verdict;
	case EXPRESSION_NOT:
		return ALL_MATCH - judge(expression->children[0], synopsis, confined);
	case EXPRESSION_INNER:
	case EXPRESSION_OUTER:
		return least(judge(expression->children[0], synopsis, true), SOME_MAY_MATCH);
	case EXPRESSION_TIME:
		return prune_interval(synopsis->min_time, synopsis->max_time, expression->range.low,
				      expression->range.high);
	case EXPRESSION_NAME:
	case EXPRESSION_COMMUNITY_ID:
		if (!expression->flows)
			return SOME_MAY_MATCH;
		return least(prune_interval(synopsis->min_time, synopsis->max_time,
					    expression->flows->first, expression->flows->last),
			     SOME_MAY_MATCH);
	case EXPRESSION_LENGTH:
		return ranges ? prune_interval(ranges->min_length, ranges->max_length,
					       expression->range.low, expression->range.high)
			      : SOME_MAY_MATCH;
	default:
		if (ranges && !ranges_allow(expression, ranges))
			return NONE_MATCH;
		verdict = synopsis->path ? prune_by_path(expression, synopsis) : SOME_MAY_MATCH;
		return confined ? least(verdict, SOME_MAY_MATCH) : verdict;
	}
}

enum verdict prune(const struct expression *expression, const struct synopsis *synopsis)
{
	return judge(expression, synopsis, false);
}

struct synopsis synopsis_of_branch(const struct totals *node, const struct tree_path *path,
				   unsigned int known)
{
	struct synopsis synopsis = { node->min_time, node->max_time, NULL, path, known };

	if (known & PART_MINUTE) {
		int64_t start = path->minute * TREE_MINUTE;

		synopsis.min_time = MAX(synopsis.min_time, start);
		if (synopsis.max_time - start >= TREE_MINUTE)
			synopsis.max_time = start + TREE_MINUTE - 1;
	}
	return synopsis;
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
	if (expression_confines(expression))
		return false;
	for (size_t i = 0; i < expression->child_count; i++)
		if (!paths_decide(expression->children[i]))
			return false;
	return expression->child_count || expression->kind == EXPRESSION_ALL ||
	       expression->kind == EXPRESSION_TIME || expression->kind == EXPRESSION_PROTOCOL ||
	       (expression->kind == EXPRESSION_FEATURE && !expression->feature.has_value);
}
