#include "backing/policy/queues.h"

#include "common/huge_pages.h"

#define STAMP_MASK ((1U << STAMP_BITS) - 1)

_Static_assert(sizeof(struct queue_node) == 10, "the cost of a slot");

bool queues_init(struct queues *queues, uint32_t slots)
{
	*queues = (struct queues){ .slots = slots };
	if (slots < UINT32_MAX - QUEUES)
		queues->nodes =
			huge_pages_alloc(((size_t)queues->slots + QUEUES) * sizeof(*queues->nodes));
	if (!queues->nodes)
		return false;
	for (uint32_t ring = slots; ring < slots + QUEUES; ring++)
		queues->nodes[ring].older = queues->nodes[ring].newer = ring;
	return true;
}

void queues_release(struct queues *queues)
{
	huge_pages_free(queues->nodes, ((size_t)queues->slots + QUEUES) * sizeof(*queues->nodes));
}

static void link_neighbours(struct queues *queues, uint32_t slot)
{
	queues->nodes[queues->nodes[slot].older].newer = slot;
	queues->nodes[queues->nodes[slot].newer].older = slot;
}

void queues_push(struct queues *queues, unsigned int queue, uint32_t slot)
{
	uint32_t ring = queues->slots + queue;

	if (!(queues->occupied >> queue & 1)) {
		queues->occupied |= UINT64_C(1) << queue;
		queues->oldest_tick[queue] = queues->now;
	}
	queues->nodes[slot] = (struct queue_node){
		.older = queues->nodes[ring].older,
		.newer = ring,
		.stamp = queues->now & STAMP_MASK,
		.rung = queue % LEVELS + 1,
	};
	link_neighbours(queues, slot);
}

/* A queue is in order of time, so each stamp is read as the first such tick after the last. */
static void queues_step(const struct queues *queues, struct queue_position *position)
{
	position->slot = queues->nodes[position->slot].newer;
	if (position->slot < queues->slots)
		position->tick +=
			(queues->nodes[position->slot].stamp - position->tick) & STAMP_MASK;
}

void queues_remove(struct queues *queues, uint32_t slot)
{
	struct queue_node *node = &queues->nodes[slot];

	if (node->older >= queues->slots) {
		struct queue_position oldest = queues_oldest(queues, node->older - queues->slots);

		queues_step(queues, &oldest);
		queues->oldest_tick[oldest.queue] = oldest.tick;
		if (oldest.slot >= queues->slots)
			queues->occupied &= ~(UINT64_C(1) << oldest.queue);
	}
	queues->nodes[node->older].newer = node->newer;
	queues->nodes[node->newer].older = node->older;
	*node = (struct queue_node){ 0 };
}

void queues_move(struct queues *queues, uint32_t from, uint32_t to)
{
	struct queue_node node = queues->nodes[from];

	queues->nodes[from] = (struct queue_node){ 0 };
	queues->nodes[to] = node;
	link_neighbours(queues, to);
}

unsigned int queues_age(const struct queues *queues, uint32_t slot)
{
	return (queues->now - queues->nodes[slot].stamp) & STAMP_MASK;
}
