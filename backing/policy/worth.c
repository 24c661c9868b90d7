#include "backing/policy/worth.h"

/* Hits per turnover presumed of a new block of the middle priority. */
#define PRESUMED_YIELD 0.03F
/* What was measured of a group counts half once it has had no request for this many ticks. */
#define IDLE_TICKS 8.0F
/* Above any yield. */
#define BUFFER_WORTH 1e6F

unsigned int worth_group(const struct policy *policy, uint8_t io_class, bool guessed)
{
	unsigned int priority = policy_priority(policy, io_class);

	if (policy_is_scan(policy, io_class))
		return guessed ? GROUP_GUESSED_SCAN : GROUP_SCAN;
	/* With a threshold of 8, priority 7 is cached like any other. */
	if (priority == GROUP_SCAN)
		return GROUP_SCAN - 1;
	return guessed && priority == PRIORITY_MIDDLE ? GROUP_GUESSED : priority;
}

static float presumption(unsigned int queue, uint64_t age)
{
	static const float by_group[GROUPS] = {
		[PRIORITY_BUFFER] = 1,
		[2] = 4,
		[3] = 2,
		[4] = 1,
		[5] = 0.5F,
		[6] = 0.25F,
		[GROUP_UNCLASSED] = 1,
		[GROUP_GUESSED] = 1,
	};
	static const float by_level[LEVELS] = { 1, 1.5F, 3, 5, 8 };
	unsigned int level = queue % LEVELS;
	float fading = 1 + (float)age / TICKS_PER_TURNOVER;

	if (queue_holds_scans(queue))
		return level == SCAN_SECOND || level == SCAN_REPEATED
			       ? 2 * LEAST_SCAN_YIELD / fading
			       : 0;
	/* Temporary data is read soon after it is written (level 0), and seldom again. */
	if (queue / LEVELS == GROUP_TEMP)
		return PRESUMED_YIELD * (level ? 4 : 32) / (fading * fading);
	return PRESUMED_YIELD * by_group[queue / LEVELS] * by_level[level] / fading;
}

static float worth_at(const struct policy *policy, unsigned int queue, uint64_t age)
{
	uint64_t last_use = policy->last_use[queue / LEVELS];
	float idle = (float)(policy->queues.now - last_use) / IDLE_TICKS;
	/* Scanned blocks earn their hits from other groups' requests. */
	float doubt = queue_holds_scans(queue) ? 1 : 1 + idle * idle;

	if (queue / LEVELS == PRIORITY_EVICT)
		return -1;
	return reuse_yield(&policy->reuse, queue, age) / doubt + presumption(queue, age);
}

float worth_of_newcomer(const struct policy *policy, unsigned int queue)
{
	return worth_at(policy, queue, 0);
}

float worth_in_queue(const struct policy *policy, struct queue_position position)
{
	float worth = worth_at(policy, position.queue, policy->queues.now - position.tick);

	/* Within its share, the write buffer keeps dirty blocks until they are written in bulk. */
	if (policy->dirty_in_buffer && policy->dirty_in_buffer <= policy->buffer_limit &&
	    position.queue / LEVELS == PRIORITY_BUFFER &&
	    policy->queues.nodes[position.slot].buffered)
		return worth + BUFFER_WORTH;
	return worth;
}

float worth_in_slot(const struct policy *policy, uint32_t slot, struct policy_block block)
{
	unsigned int hinted = worth_group(policy, block.io_class, false);
	unsigned int guessed = worth_group(policy, block.io_class, true);
	unsigned int group =
		policy->last_use[hinted] > policy->last_use[guessed] ? hinted : guessed;

	return worth_in_queue(
		policy, (struct queue_position){
				.queue = queue_of(group, policy->queues.nodes[slot].rung - 1),
				.slot = slot,
				.tick = policy->queues.now - queues_age(&policy->queues, slot),
			});
}
