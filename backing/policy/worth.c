#include "backing/policy/worth.h"

#include "common/macros.h"

/* Hits per turnover presumed of a new block of the middle priority. */
#define PRESUMED_YIELD 0.03F
/* What was measured of a group counts half once it has had no request for this many ticks. */
#define IDLE_TICKS 8.0F
/* Above any yield. */
#define BUFFER_WORTH 1e6F
#define LONG_READ_BLOCKS 16
/* Reading ahead leaves a scan about one seek for so many blocks. */
#define SCAN_BLOCKS_PER_SEEK 256
#define GUESSED_SCAN_BLOCKS_PER_SEEK 64
#define AVERAGED_ACCESSES 4096

unsigned int worth_group(const struct policy *policy, const struct policy_access *access)
{
	unsigned int priority = policy_priority(policy, access->block.io_class);

	if (policy_is_scan(policy, access->block.io_class))
		return access->guessed ? GROUP_GUESSED_SCAN : GROUP_SCAN;
	if (priority > GROUP_TEMP && priority <= GROUP_SCAN && !access->write &&
	    access->request.count >= LONG_READ_BLOCKS)
		return GROUP_LONG;
	/* With a threshold of 8, priority 7 is cached like any other. */
	if (priority == GROUP_SCAN)
		return GROUP_SCAN - 1;
	return access->guessed && priority == PRIORITY_MIDDLE ? GROUP_GUESSED : priority;
}

float worth_of_transfer(const struct policy *policy, uint8_t volume)
{
	return policy->disks[volume].block_ns / policy->disks[volume].seek_ns;
}

float worth_of_seek(const struct policy *policy, uint8_t volume)
{
	return policy->several_disks ? policy->disks[volume].seek_ns / policy->usual_seek_ns : 1;
}

float worth_of_hit(const struct policy *policy, const struct policy_access *access, bool scan)
{
	float sharers = MAX(
		(float)access->request.count,
		scan ? (access->guessed ? GUESSED_SCAN_BLOCKS_PER_SEEK : SCAN_BLOCKS_PER_SEEK) : 1);

	return 1 / sharers + worth_of_transfer(policy, access->block.volume);
}

void worth_observe(struct policy *policy, const struct policy_access *access)
{
	policy->usual_saving +=
		(worth_of_hit(policy, access, false) - policy->usual_saving) / AVERAGED_ACCESSES;
	policy->usual_seek_ns +=
		(policy->disks[access->block.volume].seek_ns - policy->usual_seek_ns) /
		AVERAGED_ACCESSES;
}

/* In hits per turnover. */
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
		[GROUP_LONG] = 0.5F,
	};
	static const float by_level[LEVELS] = { 1, 1.5F, 3, 5, 8 };
	unsigned int level = queue % LEVELS;
	float fading = 1 + (float)age / TICKS_PER_TURNOVER;

	if (queue_holds_scans(queue))
		return level == SCAN_SECOND || level == SCAN_REPEATED
			       ? 2 * LEAST_SCAN_YIELD / fading
			       : 0;
	/* Extents were measured to do better than the blocks that stand alone beside them. */
	if (queue / LEVELS == GROUP_EXTENT)
		return PRESUMED_YIELD * 6 / fading;
	/* Temporary data is read soon after it is written (level 0), and seldom again. */
	if (queue / LEVELS == GROUP_TEMP)
		return PRESUMED_YIELD * (level ? 4 : 32) / (fading * fading);
	return PRESUMED_YIELD * by_group[queue / LEVELS] * by_level[level] / fading;
}

static float worth_at(const struct policy *policy, unsigned int queue, uint64_t age)
{
	uint64_t last_use = policy->last_use[queue / LEVELS];
	float idle = (float)(policy->queues.now - last_use) / IDLE_TICKS;
	/* Scanned blocks and extents earn their hits from other groups' requests. */
	float doubt =
		queue_holds_scans(queue) || queue / LEVELS == GROUP_EXTENT ? 1 : 1 + idle * idle;

	if (queue / LEVELS == PRIORITY_EVICT)
		return -1;
	return reuse_yield(&policy->reuse, queue, age) / doubt +
	       presumption(queue, age) * policy->usual_saving;
}

float worth_of_newcomer(const struct policy *policy, uint8_t volume, unsigned int queue)
{
	return worth_at(policy, queue, 0) * worth_of_seek(policy, volume);
}

float worth_in_slot(const struct policy *policy, uint32_t slot)
{
	unsigned int queue = queues_queue(&policy->queues, slot);
	float worth = worth_at(policy, queue, queues_age(&policy->queues, slot));
	/* Within its share, the write buffer keeps dirty blocks until they are written in bulk. */
	bool buffering = queue / LEVELS == PRIORITY_BUFFER && policy->dirty_in_buffer &&
			 policy->dirty_in_buffer <= policy->buffer_limit;

	if (!buffering && (!policy->several_disks || worth < 0))
		return worth;

	struct policy_block block = policy_describe(policy, slot);

	return worth * worth_of_seek(policy, block.volume) +
	       (buffering && block.dirty ? BUFFER_WORTH : 0);
}
