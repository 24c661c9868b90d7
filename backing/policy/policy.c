#include "backing/policy/internal.h"

#include <math.h>
#include <stdlib.h>

#include "common/macros.h"

struct policy *policy_create(const struct policy_settings *settings, uint32_t slots,
			     uint32_t capacity, struct policy_owner owner)
{
	struct policy *policy = calloc(1, sizeof(*policy));

	if (!policy)
		return NULL;
	policy->owner = owner;
	policy->capacity = MAX(capacity, 1);
	policy->sampled = POLICY_NO_SLOT;
	if (!queues_init(&policy->queues, slots) || !history_init(&policy->history, capacity) ||
	    !reuse_init(&policy->reuse, policy->capacity)) {
		policy_destroy(policy);
		return NULL;
	}
	/* So that a group which has had no request counts as long idle. */
	policy->queues.now = 1 << STAMP_BITS;
	policy_configure(policy, settings);
	return policy;
}

void policy_destroy(struct policy *policy)
{
	if (!policy)
		return;
	queues_release(&policy->queues);
	history_release(&policy->history);
	reuse_release(&policy->reuse);
	free(policy);
}

void policy_configure(struct policy *policy, const struct policy_settings *settings)
{
	static const struct policy_rules *const rules[POLICY_KINDS] = {
		[POLICY_ADAPTIVE] = &policy_adaptive_rules,
		[POLICY_PAPER] = &policy_paper_rules,
		[POLICY_LRU] = &policy_lru_rules,
	};
	struct policy_amount buffer = { AMOUNT_HUNDREDTHS, settings->write_buffer };

	policy->rules = rules[settings->kind];
	policy->threshold = settings->threshold;
	policy->cache_scans = settings->cache_scans;
	policy->buffer_limit = policy_amount_blocks(buffer, policy->capacity, 0);
	policy->buffered_classes = policy->buffer_blocks = 0;
	for (unsigned int io_class = 0; io_class < CLASS_COUNT; io_class++) {
		uint8_t priority = settings->priorities[io_class];

		policy->priorities[io_class] =
			priority == PRIORITY_UNSET ? PRIORITY_MIDDLE : priority;
		if (priority == PRIORITY_BUFFER && settings->kind != POLICY_LRU) {
			policy->buffered_classes |= 1U << io_class;
			policy->buffer_blocks += policy->shares.classes[io_class].blocks;
		}
	}
	shares_configure(&policy->shares, settings, policy->capacity);
}

size_t policy_memory(const struct policy *policy)
{
	return sizeof(*policy) +
	       ((size_t)policy->queues.slots + QUEUES) * sizeof(struct queue_node) +
	       history_memory(&policy->history) + reuse_memory(&policy->reuse);
}

static void count(struct policy *policy, struct policy_block block, int change)
{
	shares_count(&policy->shares, block, change);
	if (policy->buffered_classes >> block.io_class % CLASS_COUNT & 1)
		policy->buffer_blocks += change;
}

static void enqueue(struct policy *policy, unsigned int queue, uint32_t slot, bool dirty)
{
	queues_push(&policy->queues, queue, slot);
	if (dirty && queue / LEVELS == PRIORITY_BUFFER) {
		policy->queues.nodes[slot].buffered = true;
		policy->dirty_in_buffer++;
	}
}

static void dequeue(struct policy *policy, uint32_t slot)
{
	policy_cleaned(policy, slot);
	queues_remove(&policy->queues, slot);
	if (policy->sampled == slot)
		policy->sampled = POLICY_NO_SLOT;
}

bool policy_admits(const struct policy *policy, const struct policy_access *access)
{
	return policy->rules->admits(policy, access);
}

bool policy_at_cap(const struct policy *policy, const struct policy_access *access)
{
	return shares_at_cap(&policy->shares, access->block);
}

uint32_t policy_victim(struct policy *policy, const struct policy_access *access)
{
	return policy->rules->victim(policy, access);
}

void policy_insert(struct policy *policy, uint32_t slot, const struct policy_access *access)
{
	enqueue(policy, policy->rules->insert(policy, access), slot, access->block.dirty);
	count(policy, access->block, 1);
}

void policy_bypassed(struct policy *policy, const struct policy_access *access)
{
	if (policy->rules->bypassed)
		policy->rules->bypassed(policy, access);
}

uint8_t policy_hit(struct policy *policy, uint32_t slot, const struct policy_access *access)
{
	struct policy_block block = policy_describe(policy, slot);
	struct placement placement = policy->rules->hit(policy, slot, block, access);

	if (!placement.moves)
		return block.io_class;
	dequeue(policy, slot);
	enqueue(policy, placement.queue, slot,
		access->block.dirty || (block.dirty && !access->write));
	if (placement.io_class != block.io_class) {
		count(policy, block, -1);
		block.io_class = placement.io_class;
		count(policy, block, 1);
	}
	return block.io_class;
}

void policy_move(struct policy *policy, uint32_t from, uint32_t to)
{
	queues_move(&policy->queues, from, to);
	if (policy->sampled == from)
		policy->sampled = POLICY_NO_SLOT;
}

void policy_cleaned(struct policy *policy, uint32_t slot)
{
	policy->dirty_in_buffer -= policy->queues.nodes[slot].buffered;
	policy->queues.nodes[slot].buffered = false;
}

void policy_remove(struct policy *policy, uint32_t slot, enum policy_departure reason)
{
	struct policy_block block = policy_describe(policy, slot);

	if (policy->rules->removed)
		policy->rules->removed(policy, slot, block, reason);
	count(policy, block, -1);
	dequeue(policy, slot);
}

struct candidate policy_cheapest(const struct policy *policy)
{
	struct candidate best = { .slot = POLICY_NO_SLOT, .worth = INFINITY };

	for (uint64_t left = policy->queues.occupied; left; left &= left - 1) {
		struct queue_position oldest =
			queues_oldest(&policy->queues, __builtin_ctzll(left));
		float worth = policy->rules->worth(policy, oldest);

		if (worth < best.worth)
			best = (struct candidate){ oldest.slot, worth };
	}
	return best;
}

uint32_t policy_buffered_classes(const struct policy *policy)
{
	return policy->buffered_classes;
}

uint32_t policy_buffer_blocks(const struct policy *policy)
{
	return policy->buffer_limit;
}
