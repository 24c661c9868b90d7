#include <stdlib.h>

#include "backing/blocks.h"

#define LONGEST_WAIT_NS NS_PER_SECOND
#define FIRST_LIST_SIZE 256

void settler_destroy(struct settler *settler)
{
	free(settler->waiting[0].slots);
	free(settler->waiting[1].slots);
}

size_t settler_memory(const struct settler *settler)
{
	return (settler->waiting[0].size + settler->waiting[1].size) * sizeof(uint32_t);
}

static enum block_mark mark_for(uint64_t flush)
{
	return flush % 2 ? MARK_WRITTEN_ODD : MARK_WRITTEN_EVEN;
}

static bool append(struct slot_list *list, uint32_t slot)
{
	if (list->count == list->size) {
		size_t size = list->size ? 2 * list->size : FIRST_LIST_SIZE;
		uint32_t *slots = reallocarray(list->slots, size, sizeof(*slots));

		if (!slots)
			return false;
		list->slots = slots;
		list->size = size;
	}
	list->slots[list->count++] = slot;
	return true;
}

void settler_add(struct volume *volume, uint32_t slot)
{
	struct settler *settler = &volume->settler;
	uint64_t flush = settler->flushes.started + 1;
	struct slot_list *list = &settler->waiting[flush % 2];

	if (!list->count)
		settler->waiting_since_ns = volume->cache->now_ns;
	/* Without memory the block just stays as it is. */
	cache_entry(volume->cache, slot)->mark = append(list, slot) ? mark_for(flush) : MARK_NONE;
}

uint64_t settler_request(struct settler *settler)
{
	if (settler_is_flushed(settler) &&
	    !settler->waiting[(settler->flushes.started + 1) % 2].count)
		return 0;
	return rounds_request(&settler->flushes);
}

bool settler_is_idle(const struct settler *settler)
{
	return rounds_idle(&settler->flushes) && !settler->waiting[0].count &&
	       !settler->waiting[1].count;
}

static void flushed(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct settler *settler = &volume->settler;

	result = disk_result(result);
	rounds_end(&settler->flushes, result);
	if (!result) {
		settler->flushed_writes = settler->flushing_writes;
		return;
	}
	if (settler->acknowledged_writes > settler->flushed_writes)
		settler->unreported_error = result;
	cleaner_stall(volume, result);
}

/* After a failed flush the disk may have lost any of them: dirty blocks stay, and copies go. */
static void settle_block(struct cache *cache, uint32_t slot, bool durable)
{
	struct entry *entry = cache_entry(cache, slot);

	if (durable)
		blocks_settle(cache, slot);
	else if (entry_is_dirty(entry))
		entry->mark = MARK_NONE;
	else
		blocks_drop(cache, slot, POLICY_DISCARDED);
}

/* Works through the list of the flush that ended last. False if the rest has to wait. */
static bool settle_list(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	struct cache *cache = volume->cache;
	uint64_t flush = settler->flushes.ended;
	struct slot_list *list = &settler->waiting[flush % 2];

	for (; settler->settled < list->count; settler->settled++) {
		uint32_t slot = list->slots[settler->settled];
		const struct entry *entry = cache_entry(cache, slot);

		if (entry->mark != mark_for(flush) || key_volume(entry->key) != volume->number)
			continue;
		if (!blocks_can_change(cache))
			return false;
		settle_block(cache, slot, settler->flushes.failed != flush);
	}
	cache->again |= list->count > 0;
	list->count = 0;
	settler->settled = 0;
	return true;
}

void settler_advance(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	struct rounds *flushes = &settler->flushes;

	if (flushes->started != flushes->ended || !settle_list(volume))
		return;
	if (settler->waiting[(flushes->started + 1) % 2].count &&
	    volume->cache->now_ns - settler->waiting_since_ns >= LONGEST_WAIT_NS)
		rounds_request(flushes);
	if (!rounds_due(flushes))
		return;
	flushes->started++;
	settler->flushing_writes = settler->writes;
	settler->io = (struct io){
		.device = &volume->disk,
		.operation = IO_FLUSH,
		.done = flushed,
		.context = volume,
	};
	io_start(&settler->io);
}
