#include <string.h>
#include <sys/param.h>

#include "backing/request/steps.h"

/* Reading past this many cached blocks is cheaper for a disk than a second request. */
#define LONGEST_BRIDGE 32

static bool is_filling(const struct task *other, const struct task *task)
{
	uint64_t end = MIN(task->first + task->count, other->first + other->count);

	for (uint64_t block = MAX(task->first, other->first); block < end; block++) {
		const struct task_block *theirs = &other->blocks[block - other->first];

		if (theirs->plan >= PLAN_FETCH && !theirs->hit)
			return true;
	}
	return false;
}

/*
 * Needs the range lock. Leaves no other read filling these blocks. A slot is in the map before its
 * data is on the SSD, and one fetch is enough.
 */
static int await_other_readers(struct task *task)
{
	struct task *other;

	if (!task->volume->fetching_reads)
		return STEP_NEXT;
	TAILQ_FOREACH(other, &task->volume->tasks, lock_link)
		if (other->fetches && task_overlaps(other, task->first, task->count) &&
		    is_filling(other, task))
			return task_follow(task, other);
	return STEP_NEXT;
}

static void plan_fetch(struct task *task, uint64_t index)
{
	task->blocks[index].plan = PLAN_FETCH;
	task->blocks[index].bridged = false;
	task->blocks[index].lost = 0;
	task_note_fetch(task);
}

static bool is_admitted(const struct task *task, uint64_t index)
{
	struct policy_access access = task_access(task, index, false, false);

	return admission_is_possible(task->volume, &access);
}

static void plan_block(struct task *task, uint64_t index)
{
	/* Blocks that were read or written together mostly have neighbouring slots. */
	uint32_t guess = index ? task->blocks[index - 1].slot + 1 : NO_SLOT;
	uint32_t slot = blocks_find_near(task->volume, task->first + index, guess);

	task->blocks[index].hit = slot != NO_SLOT;
	if (slot != NO_SLOT && task->blocks[index].around)
		return;
	if (slot != NO_SLOT)
		transfer_plan_slot(task, index, slot);
	if (slot == NO_SLOT ? !task->prefetches || is_admitted(task, index)
			    : slot_is_unverified(&task->volume->cache->unverified, slot))
		plan_fetch(task, index);
}

static const struct entry *entry_of(const struct task *task, uint64_t index)
{
	return cache_entry(task->volume->cache, task->blocks[index].slot);
}

/* Clean hits between two misses come from the disk along with them, as do blocks nobody wants. */
static void bridge_misses(struct task *task)
{
	uint64_t gap_start = 0; /* 0: no miss yet, or a dirty block since */
	uint64_t longest = task->extent_blocks ? task->count : LONGEST_BRIDGE;

	for (uint64_t i = 0; i < task->count; i++) {
		if (task->blocks[i].plan == PLAN_NONE)
			continue;
		if (task->blocks[i].plan == PLAN_READ_SLOT) {
			gap_start = entry_is_dirty(entry_of(task, i)) ? 0 : gap_start;
			continue;
		}
		if (gap_start && i - gap_start <= longest)
			for (; gap_start < i; gap_start++) {
				task->blocks[gap_start].plan = PLAN_FETCH;
				task->blocks[gap_start].bridged = true;
			}
		gap_start = i + 1;
	}
}

/*
 * Widens a read that misses as far as the policy asks. It stops short of other tasks that write or
 * fetch, so the wider range lock holds at once (invariant 7), and no block is filled twice.
 */
static bool read_around(struct task *task)
{
	const struct volume *volume = task->volume;

	if (!task->locks || task->prefetches)
		return false;

	struct policy_access access = task_access(task, 0, false, false);
	uint16_t extent_blocks = policy_read_around(volume->cache->policy, &access);

	if (!extent_blocks || !admission_is_possible(volume, &access))
		return false;

	struct policy_range range = policy_widen(access.request, extent_blocks);
	uint64_t first = range.first, own_end = task->first + task->count;
	uint64_t end = MIN(first + range.count, howmany(volume->size, CACHE_BLOCK_SIZE));
	const struct task *other;

	TAILQ_FOREACH(other, &volume->tasks, lock_link) {
		if (!other->exclusive && !other->fetches)
			continue;
		if (task_overlaps(other, first, task->first - first))
			first = MIN(other->first + other->count, task->first);
		if (task_overlaps(other, own_end, end - own_end))
			end = MAX(other->first, own_end);
	}
	return task_widen(task, (struct policy_range){ first, end - first }, extent_blocks);
}

static bool take_from_ram(struct task *task, uint64_t index)
{
	struct ram *ram = &task->volume->cache->ram;
	uint32_t slot = task->blocks[index].slot;

	/* A read that misses may be widened, and then its data is not in the caller's blocks. */
	if (task->request->loan && !task->fetches)
		return ram_lend(ram, slot, task->request->loan, index);
	return ram_read(ram, slot, task_data(task, index));
}

static void take_hit(struct task *task, uint64_t index)
{
	struct cache *cache = task->volume->cache;
	struct task_block *block = &task->blocks[index];

	if (!task->quiet) {
		struct policy_access access =
			task_access(task, index, false, entry_is_dirty(entry_of(task, index)));

		task_stats(task)->read_hits += !task->prefetches;
		blocks_read_hit(cache, block->slot, &access);
	}
	if (block->plan != PLAN_READ_SLOT)
		return;
	if (task->prefetches) {
		block->plan = PLAN_NONE;
		block->lost = 0;
	} else if (take_from_ram(task, index)) {
		block->plan = PLAN_NONE;
		cache->stats.ram_hits++;
	}
}

static void tell_policy_of_disk(const struct volume *volume)
{
	struct disk_cost cost = cost_estimate(&volume->disk.cost);

	policy_set_disk(volume->cache->policy, volume->number,
			(struct policy_disk){ (float)cost.seek_ns,
					      (float)cost.byte_ns * CACHE_BLOCK_SIZE });
}

/* Counts the hits, and leaves each block planned: from its slot, from the disk, or in hand. */
static int plan(struct task *task)
{
	for (uint64_t i = 0; i < task->count; i++)
		plan_block(task, i);
	if (task->fetches)
		tell_policy_of_disk(task->volume);
	if (task->fetches && read_around(task))
		for (uint64_t i = 0; i < task->count; i++)
			plan_block(task, i);
	if (task->fetches && !task->prefetches)
		bridge_misses(task);
	for (uint64_t i = 0; i < task->count; i++)
		if (task->blocks[i].hit && !task->blocks[i].around)
			take_hit(task, i);
	return STEP_NEXT;
}

/* It stays a hit, so it is not filled or counted a second time. */
static void plan_again(struct task *task, uint64_t index)
{
	uint32_t slot = blocks_find(task->volume, task->first + index);

	if (slot != NO_SLOT && entry_is_dirty(cache_entry(task->volume->cache, slot)))
		transfer_plan_slot(task, index, slot);
	else
		plan_fetch(task, index);
}

/* False if it has to wait. The block may have been evicted, and its slot reused, meanwhile. */
static bool verify(struct task *task, uint64_t index)
{
	struct cache *cache = task->volume->cache;
	struct task_block *block = &task->blocks[index];
	const struct entry *entry = entry_of(task, index);
	bool intact = transfer_is_intact(task, index);
	bool in_place = entry_is_live(entry) && entry->key == task_key(task, index) &&
			entry->checksum == block->checksum;

	if (in_place && !blocks_note_checksum(cache, block->slot, intact))
		return false;
	block->plan = PLAN_NONE;
	if (intact) {
		block->lost = block->lost == ALL_SECTORS ? 0 : block->lost;
		if (in_place && cache->ram.size && !task->quiet && is_admitted(task, index))
			ram_offer(&cache->ram, block->slot, task_data(task, index));
	} else if (in_place && entry->state == BLOCK_DAMAGED) {
		block->lost = ALL_SECTORS;
	} else {
		plan_again(task, index);
	}
	return true;
}

/* The disk's copy of an unverified block is what gets served, and it settles the question. */
static int check_unverified(struct task *task)
{
	for (uint64_t i = 0; task->volume->blocks.unverified && i < task->count; i++)
		if (task->blocks[i].plan == PLAN_FETCHED &&
		    !verifier_check(task->volume, task->first + i, task_data(task, i)))
			return STEP_AGAIN;
	return STEP_NEXT;
}

/*
 * Needs the plans. Leaves the wanted blocks in `data`, read from the disk or checked against their
 * checksums, but for sectors marked `lost`. A bad clean copy is read from the disk instead.
 */
static int gather(struct task *task)
{
	if (task->result)
		return STEP_LAST;
	for (uint64_t i = 0; i < task->count; i++)
		if (task->blocks[i].plan == PLAN_VERIFY && !verify(task, i))
			return STEP_AGAIN;

	bool reading = transfer_read_slots(task);

	if (task->fetches)
		reading |= transfer_read_disk(task);
	if (reading)
		return STEP_AGAIN;
	return task->fetches ? check_unverified(task) : STEP_NEXT;
}

/* A write that is completing a partial block takes the rest, and keeps those sectors lost. */
static void hand_losses_to_parent(struct task *task)
{
	uint8_t lost = task->blocks[0].lost;

	task->parent->blocks[task->first - task->parent->first].lost =
		lost & volume_sectors(task->volume, task->first);
	for (unsigned int sector = 0; sector < SECTORS_PER_BLOCK; sector++)
		if (lost >> sector & 1)
			memset(task->data + sector * CACHE_SECTOR_SIZE, 0, CACHE_SECTOR_SIZE);
}

/* Needs the data. Leaves it in the caller's buffer, or fails at the first lost sector. */
static int deliver(struct task *task)
{
	if (task->quiet) {
		hand_losses_to_parent(task);
		return STEP_LAST;
	}
	for (uint64_t i = 0; i < task->count; i++) {
		uint8_t lost =
			task->blocks[i].lost ? task->blocks[i].lost & task_sectors(task, i) : 0;

		if (lost) {
			task->request->error_offset = (task->first + i) * CACHE_BLOCK_SIZE +
						      __builtin_ctz(lost) * CACHE_SECTOR_SIZE;
			return -EBADMSG;
		}
	}
	if (task->buffer && task->owns_data)
		memcpy(task->buffer, task->data + (task->offset - task->first * CACHE_BLOCK_SIZE),
		       task->length);
	return task->fetches ? STEP_NEXT : STEP_LAST;
}

static bool has_fills(const struct task *task)
{
	for (uint64_t i = 0; i < task->count; i++)
		if (task->blocks[i].plan == PLAN_WRITE_SLOT)
			return true;
	return false;
}

/* Needs the misses in `data`. Leaves each counted, and on the SSD if it was admitted. */
static int fill(struct task *task)
{
	for (; task->cursor < task->count; task->cursor++) {
		if (task->blocks[task->cursor].hit ||
		    task->blocks[task->cursor].plan != PLAN_FETCHED)
			continue;

		enum admission admission = store_block(task, task->cursor, NO_SLOT, false, false);

		if (admission == ADMIT_LATER)
			break;
		store_count_miss(task, task->cursor, admission, false);
	}
	/* The host need not wait for the SSD. The range lock keeps later requests in order. */
	if (task->cursor == task->count && !task->parent && has_fills(task))
		request_answer_early(task);
	transfer_write_slots(task);
	return task->cursor < task->count ? STEP_AGAIN : STEP_NEXT;
}

const task_step read_steps[] = {
	task_await_turn, await_other_readers, plan, gather, deliver, fill, NULL,
};
