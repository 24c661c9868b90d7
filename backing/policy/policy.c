#include "backing/policy/internal.h"

#include <math.h>
#include <stdlib.h>

#include "common/macros.h"

/* For each eviction, until all are listed. */
#define SLOTS_LISTED_AT_ONCE 1024

struct policy *policy_create(const struct policy_settings *settings, uint32_t slots,
			     uint32_t capacity, struct policy_owner owner)
{
	struct policy *policy = calloc(1, sizeof(*policy));

	if (!policy)
		return NULL;
	policy->owner = owner;
	policy->capacity = MAX(capacity, 1);
	for (unsigned int volume = 0; volume < POLICY_VOLUMES; volume++)
		policy->disks[volume] = POLICY_HARD_DISK;
	policy->first_disk = -1;
	policy->usual_seek_ns = POLICY_HARD_DISK.seek_ns;
	policy->usual_saving = 1;
	if (!queues_init(&policy->queues, slots) || !lists_init(&policy->lists, slots) ||
	    !around_init(&policy->around, policy->capacity) ||
	    !history_init(&policy->history, capacity) ||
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
	lists_release(&policy->lists);
	around_release(&policy->around);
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
	for (unsigned int io_class = 0; io_class < CLASS_COUNT; io_class++)
		policy->restored_queues[io_class] = policy->rules->restore(
			policy, &(struct policy_access){ .block.io_class = io_class });
	shares_configure(&policy->shares, settings, policy->capacity);
}

size_t policy_memory(const struct policy *policy)
{
	return sizeof(*policy) + policy->queues.slots * sizeof(struct queue_node) +
	       lists_memory(&policy->lists) + around_memory(&policy->around) +
	       history_memory(&policy->history) + reuse_memory(&policy->reuse);
}

void policy_set_disk(struct policy *policy, uint8_t volume, struct policy_disk disk)
{
	policy->disks[volume] = disk;
	if (policy->first_disk < 0)
		policy->first_disk = volume;
	policy->several_disks |= policy->first_disk != volume;
}

void policy_set_thrift(struct policy *policy, enum policy_thrift thrift)
{
	policy->thrift = thrift;
}

uint16_t policy_read_around(const struct policy *policy, const struct policy_access *access)
{
	return policy->rules->read_around ? policy->rules->read_around(policy, access) : 0;
}

static void count(struct policy *policy, struct policy_block block, int change)
{
	shares_count(&policy->shares, block, change);
	if (policy->buffered_classes >> block.io_class % CLASS_COUNT & 1)
		policy->buffer_blocks += change;
}

static bool is_in_buffer(const struct policy *policy, uint32_t slot)
{
	return queues_queue(&policy->queues, slot) / LEVELS == PRIORITY_BUFFER;
}

static inline void enqueue(struct policy *policy, unsigned int queue, uint32_t slot, bool dirty)
{
	queues_add(&policy->queues, queue, slot);
	if (policy->rules->worth)
		lists_add_newest(&policy->lists, queue / LEVELS, slot);
	policy->dirty_in_buffer += dirty && is_in_buffer(policy, slot);
}

static void dequeue(struct policy *policy, uint32_t slot, bool dirty)
{
	if (dirty)
		policy_cleaned(policy, slot);
	queues_remove(&policy->queues, slot);
	lists_remove(&policy->lists, slot);
	if (!policy->rules->worth)
		lists_shrink(&policy->lists);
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

void policy_restore(struct policy *policy, uint32_t slot, struct policy_block block)
{
	enqueue(policy, policy->restored_queues[block.io_class % CLASS_COUNT], slot, block.dirty);
	count(policy, block, 1);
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
	bool dirty = access->block.dirty || (block.dirty && !access->write);

	if (!placement.moves) {
		if (is_in_buffer(policy, slot))
			policy->dirty_in_buffer += dirty - block.dirty;
		return block.io_class;
	}
	dequeue(policy, slot, block.dirty);
	enqueue(policy, placement.queue, slot, dirty);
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
	lists_move(&policy->lists, from, to);
}

void policy_cleaned(struct policy *policy, uint32_t slot)
{
	policy->dirty_in_buffer -= is_in_buffer(policy, slot);
}

void policy_remove(struct policy *policy, uint32_t slot, enum policy_departure reason)
{
	struct policy_block block = policy_describe(policy, slot);

	if (policy->rules->removed)
		policy->rules->removed(policy, slot, block, reason);
	count(policy, block, -1);
	dequeue(policy, slot, block.dirty);
}

/* What `adaptive` left has not been used since, so it joins the lists at their old ends. */
static void list_leftovers(struct policy *policy)
{
	const struct queues *queues = &policy->queues;
	struct lists *lists = &policy->lists;

	for (unsigned int i = 0;
	     lists->listed < queues->held && (i < SLOTS_LISTED_AT_ONCE || !lists->listed); i++) {
		uint32_t slot = policy->next_to_list;

		policy->next_to_list = slot + 1 < queues->reach ? slot + 1 : 0;
		if (queues_hold(queues, slot) && !lists_hold(lists, slot))
			lists_add_oldest(lists, queues_queue(queues, slot) / LEVELS, slot);
	}
}

struct candidate policy_cheapest(struct policy *policy)
{
	struct candidate best = { .slot = POLICY_NO_SLOT, .worth = INFINITY };

	list_leftovers(policy);
	for (unsigned int group = 0; group < GROUPS; group++) {
		uint32_t slot = lists_oldest(&policy->lists, group);
		float worth =
			slot < policy->lists.slots ? policy->rules->worth(policy, slot) : INFINITY;

		if (worth < best.worth)
			best = (struct candidate){ slot, worth };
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
