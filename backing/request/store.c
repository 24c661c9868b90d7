#include "backing/request/steps.h"

static enum block_state state_for(const struct task *task, uint64_t index, bool dirty)
{
	if (dirty)
		return task->blocks[index].lost ? BLOCK_DAMAGED : BLOCK_DIRTY;
	return disk_flush_is_flushed(&task->volume->flush) ? BLOCK_CLEAN : BLOCK_TENTATIVE;
}

enum admission store_block(struct task *task, uint64_t index, uint32_t old, bool write, bool dirty)
{
	struct volume *volume = task->volume;
	struct task_block *block = &task->blocks[index];
	struct policy_access access = task_access(task, index, write, dirty);

	if (volume->cache->failed || (old == NO_SLOT && (task->quiet || block->partial)))
		return ADMIT_BYPASS;

	/* No copy is made of what the disk may have lost. */
	if (!dirty && task_is_in_doubt(task))
		return old == NO_SLOT || blocks_try_discard(volume->cache, old) ? ADMIT_BYPASS
										: ADMIT_LATER;

	bool dirties =
		dirty && (old == NO_SLOT || !entry_is_dirty(cache_entry(volume->cache, old)));
	enum admission admission = old == NO_SLOT ? admission_request(volume, &access)
				   : dirties	  ? throttle_may_dirty(volume)
						  : ADMIT_NOW;

	if (admission != ADMIT_NOW)
		return admission;
	if (dirty && !volume->registration.may_dirty)
		return registration_want_dirty(volume) ? ADMIT_LATER : ADMIT_BYPASS;
	if (dirty && tag_is_missing(&volume->tag))
		return volume->tag.retry_ns ? ADMIT_BYPASS : ADMIT_LATER;
	if (!blocks_can_store(volume->cache))
		return ADMIT_LATER;

	struct block_version version = {
		.state = state_for(task, index, dirty),
		.lost = block->lost,
		.data = task_data(task, index),
	};

	INVARIANT(7, !write || task->exclusive || task->parent);
	block->slot = blocks_store(volume, &access, old, &version, &block->sequence);
	block->plan = PLAN_WRITE_SLOT;
	if (dirties)
		throttle_count_dirtied(&volume->cache->throttle);
	if (version.state == BLOCK_TENTATIVE)
		disk_flush_add(volume, block->slot);
	return ADMIT_NOW;
}

void store_count_miss(const struct task *task, uint64_t index, enum admission admission, bool write)
{
	struct class_stats *stats = task_stats(task);
	struct policy_access access = task_access(task, index, write, false);

	if (task->quiet || task->prefetches)
		return;
	if (access.around) {
		task->volume->cache->stats.read_around_blocks += admission == ADMIT_NOW;
		return;
	}
	++*(write ? &stats->write_misses : &stats->read_misses);
	if (admission == ADMIT_NOW) {
		++*(write ? &stats->write_allocations : &stats->read_allocations);
		return;
	}
	stats->bypasses++;
	if (task->volume->state == VOLUME_CACHED)
		policy_bypassed(task->volume->cache->policy, &access);
}
