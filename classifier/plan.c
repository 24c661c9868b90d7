#include "classifier/plan.h"

#include <stdlib.h>

#include "classifier/class.h"

void plan_assign_levels(struct plan_operator *operators, size_t count)
{
	unsigned int top_height = 0;

	for (size_t i = 0; i < count; i++) {
		struct plan_operator *current = &operators[i];
		unsigned int *height;

		current->input_height = 0;
		current->depth = 0;
		current->stage = current->parent;
		if (current->parent != PLAN_NO_PARENT && !operators[current->parent].blocking) {
			current->depth = operators[current->parent].depth + 1;
			current->stage = operators[current->parent].stage;
		}
		height = current->stage == PLAN_NO_PARENT ? &top_height
							  : &operators[current->stage].input_height;
		if (current->depth > *height)
			*height = current->depth;
	}
	for (size_t i = 0; i < count; i++) {
		int stage = operators[i].stage;
		unsigned int height =
			stage == PLAN_NO_PARENT ? top_height : operators[stage].input_height;

		operators[i].level = height - operators[i].depth;
	}
}

static void widen(struct plan_span *span, unsigned int low, unsigned int high)
{
	if (low < span->low)
		span->low = low;
	if (high > span->high)
		span->high = high;
}

static int compare_tables(const void *left, const void *right)
{
	const struct plan_probe *a = left, *b = right;

	return (a->table > b->table) - (a->table < b->table);
}

struct plan_ranking plan_rank(struct plan_probe *probes, size_t count)
{
	struct plan_ranking ranking = { .tables = probes, .span = PLAN_EMPTY_SPAN };

	if (count > 1)
		qsort(probes, count, sizeof(*probes), compare_tables);
	for (size_t i = 0; i < count; i++) {
		struct plan_probe probe = probes[i];

		widen(&ranking.span, probe.level, probe.level);
		if (!ranking.count || probes[ranking.count - 1].table != probe.table)
			probes[ranking.count++] = probe;
		else if (probe.level < probes[ranking.count - 1].level)
			probes[ranking.count - 1].level = probe.level;
	}
	return ranking;
}

unsigned int plan_priority(unsigned int level, struct plan_span span, unsigned int first,
			   unsigned int last)
{
	unsigned int priorities = last - first, gap = span.high - span.low;

	if (priorities == 0 || gap == 0)
		return first;
	if (priorities >= gap)
		return first + (level - span.low);
	return first + (unsigned int)((uint64_t)priorities * (level - span.low) / gap);
}

static uint8_t random_class(uint64_t table, const struct plan_ranking *rankings, size_t count)
{
	const struct plan_probe wanted = { .table = table };
	struct plan_span all = PLAN_EMPTY_SPAN, own = PLAN_EMPTY_SPAN;

	for (size_t i = 0; i < count; i++) {
		const struct plan_probe *found;

		if (!rankings[i].count)
			continue;
		widen(&all, rankings[i].span.low, rankings[i].span.high);
		found = bsearch(&wanted, rankings[i].tables, rankings[i].count, sizeof(wanted),
				compare_tables);
		if (found)
			widen(&own, found->level, found->level);
	}
	if (own.low > own.high)
		return CLASS_RANDOM5;
	return plan_priority(own.low, all, CLASS_RANDOM1, CLASS_RANDOM5);
}

uint8_t plan_class(enum plan_access access, uint64_t table, const struct plan_ranking *rankings,
		   size_t count)
{
	switch (access) {
	case PLAN_ACCESS_SEQUENTIAL:
		return CLASS_SEQUENTIAL;
	case PLAN_ACCESS_RANDOM:
		return random_class(table, rankings, count);
	case PLAN_ACCESS_TEMPORARY:
		return CLASS_TEMP;
	case PLAN_ACCESS_NONE:
		break;
	}
	return CLASS_NONE;
}
