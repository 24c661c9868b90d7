#include "backing/policy/queues.h"

#include "common/huge_pages.h"

#define GREATEST_AGE (STAMP_MASK - REFRESH_TICKS)

_Static_assert(sizeof(struct queue_node) == 2, "the cost of a slot");

bool queues_init(struct queues *queues, uint32_t slots)
{
	*queues = (struct queues){ .slots = slots };
	queues->nodes = huge_pages_alloc((size_t)slots * sizeof(*queues->nodes));
	return queues->nodes;
}

void queues_release(struct queues *queues)
{
	huge_pages_free(queues->nodes, (size_t)queues->slots * sizeof(*queues->nodes));
}

void queues_remove(struct queues *queues, uint32_t slot)
{
	queues->in_group[queues_queue(queues, slot) / LEVELS]--;
	queues->held--;
	queues->nodes[slot] = (struct queue_node){ 0 };
}

void queues_move(struct queues *queues, uint32_t from, uint32_t to)
{
	struct queue_node node = queues->nodes[from];

	queues->nodes[from] = (struct queue_node){ 0 };
	queues->nodes[to] = node;
	queues->reach = MAX(queues->reach, to + 1);
}

void queues_refresh(struct queues *queues)
{
	uint32_t slot = queues->next_to_refresh;

	queues->next_to_refresh = slot + 1 < queues->reach ? slot + 1 : 0;
	if (queues_hold(queues, slot) && queues_age(queues, slot) > GREATEST_AGE)
		queues->nodes[slot].stamp = (queues->now - GREATEST_AGE) & STAMP_MASK;
}
