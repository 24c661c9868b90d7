#include "backing/blocks.h"
#include "backing/request/steps.h"

static enum block_state state_for(const struct task *task, uint64_t index, bool dirty)
{
	if (dirty)
		return task->blocks[index].lost ? BLOCK_DAMAGED : BLOCK_DIRTY;
	return settler_is_flushed(&task->volume->settler) ? BLOCK_CLEAN : BLOCK_TENTATIVE;
}

enum room store_block(struct task *task, uint64_t index, uint32_t old, bool write, bool dirty)
{
	struct volume *volume = task->volume;
	struct task_block *block = &task->blocks[index];
	struct policy_access access = task_access(task, index, write, dirty);

	if (volume->cache->failed || (old == NO_SLOT && (task->quiet || block->partial)))
		return ROOM_NONE;

	/* No copy is made of what the disk may have lost. */
	if (!dirty && task_is_in_doubt(task))
		return old == NO_SLOT || blocks_try_discard(volume->cache, old) ? ROOM_NONE
										: ROOM_LATER;

	bool dirties =
		dirty && (old == NO_SLOT || !entry_is_dirty(cache_entry(volume->cache, old)));
	enum room room = old == NO_SLOT ? room_make(volume, &access)
			 : dirties	? room_to_dirty(volume)
					: ROOM_READY;

	if (room != ROOM_READY)
		return room;
	if (dirty && !volume->registration.may_dirty)
		return registration_want_dirty(volume) ? ROOM_LATER : ROOM_NONE;
	if (!blocks_can_store(volume->cache))
		return ROOM_LATER;

	struct block_version version = {
		.state = state_for(task, index, dirty),
		.lost = block->lost,
		.data = task_data(task, index),
	};

	block->slot = blocks_store(volume, &access, old, &version, &block->sequence);
	block->plan = PLAN_WRITE_SLOT;
	if (dirties)
		room_count_dirtied(&volume->cache->pressure);
	if (version.state == BLOCK_TENTATIVE)
		settler_add(volume, block->slot);
	return ROOM_READY;
}

void store_count_miss(const struct task *task, uint64_t index, enum room room, bool write)
{
	struct class_stats *stats = task_stats(task);
	struct policy_access access = task_access(task, index, write, false);

	if (task->quiet || task->prefetches)
		return;
	++*(write ? &stats->write_misses : &stats->read_misses);
	if (room == ROOM_READY) {
		++*(write ? &stats->write_allocations : &stats->read_allocations);
		return;
	}
	stats->bypasses++;
	if (task->volume->state == VOLUME_CACHED)
		policy_bypassed(task->volume->cache->policy, &access);
}
