#include <stdlib.h>
#include <string.h>

#include "backing/blocks.h"
#include "backing/saver.h"
#include "common/units.h"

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

void settler_acknowledge(struct settler *settler, uint64_t offset, uint64_t length)
{
	settler->acknowledged_writes = settler->writes;
	extents_add(&settler->unflushed[(settler->flushes.started + 1) % 2], offset, length);
}

int settler_report(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	bool lost = settler->unreported || settler->doubtful.count;

	if (settler->unreported && !settler->doubtful.count)
		cache_log(
			volume->cache,
			"%s failed a flush earlier and may have lost writes, so a host's flush fails once",
			volume_path(volume));
	settler->unreported = false;
	return lost ? -ENOTRECOVERABLE : 0;
}

void settler_accept_loss(struct settler *settler)
{
	settler->doubtful.count = 0;
	settler->unreported = false;
}

void settler_close(struct settler *settler)
{
	settler->doubtful.count = 0;
	settler->error = 0;
}

static void doubt_acknowledged_writes(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	bool known = settler->unflushed[0].count || settler->unflushed[1].count;

	extents_move(&settler->doubtful, &settler->unflushed[0]);
	extents_move(&settler->doubtful, &settler->unflushed[1]);
	if (known)
		cache_log(
			volume->cache,
			"cannot flush %s: %s; %s of acknowledged writes may be lost, so its hosts' flushes fail; 'dssadm check' lists them",
			volume_path(volume), strerror(-settler->error),
			units_size(extents_bytes(&settler->doubtful)).text);
	/* Also with no known range: the disk may have held writes from before it was opened. */
	settler->unreported |= settler->acknowledged_writes > settler->flushed_writes;
	settler->acknowledged_writes = settler->flushed_writes;
}

static void flushed(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct settler *settler = &volume->settler;
	uint64_t flush = settler->flushes.started;

	settler->error = disk_result(result);
	rounds_end(&settler->flushes, settler->error);
	if (!result) {
		settler->flushed_writes = settler->flushing_writes;
		settler->unflushed[flush % 2].count = 0;
		return;
	}
	settler->failures++;
	settler->spoiled = settler->waiting[(flush + 1) % 2].count;
	ahead_invalidate(&volume->ahead, 0, UINT64_MAX);
	doubt_acknowledged_writes(volume);
	cleaner_stall(volume);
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

/* Settles a slot of that flush's list, unless it has changed since. False if that has to wait. */
static bool settle_slot(struct volume *volume, uint32_t slot, uint64_t flush, bool durable)
{
	const struct entry *entry = cache_entry(volume->cache, slot);

	if (entry->mark != mark_for(flush) || key_volume(entry->key) != volume->number)
		return true;
	if (!blocks_can_change(volume->cache))
		return false;
	settle_block(volume->cache, slot, durable);
	return true;
}

/* Works through what the flush that ended last has decided. False if the rest has to wait. */
static bool settle_list(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	uint64_t flush = settler->flushes.ended;
	struct slot_list *list = &settler->waiting[flush % 2];
	const struct slot_list *next = &settler->waiting[(flush + 1) % 2];

	for (; settler->spoiled; settler->spoiled--)
		if (!settle_slot(volume, next->slots[settler->spoiled - 1], flush + 1, false))
			return false;
	for (; settler->settled < list->count; settler->settled++)
		if (!settle_slot(volume, list->slots[settler->settled], flush,
				 settler->flushes.failed != flush))
			return false;
	volume->cache->again |= list->count > 0;
	list->count = 0;
	settler->settled = 0;
	return true;
}

/* Hosts log in again unawares after a restart, so the news must outlive the process. */
static void store_unreported(struct volume *volume)
{
	struct cache *cache = volume->cache;

	if (volume->record->writes_lost == volume->settler.unreported || !volume->record->used ||
	    cache->failed || cache->options.read_only)
		return;
	volume->record->writes_lost = volume->settler.unreported;
	saver_request(cache);
}

void settler_advance(struct volume *volume)
{
	struct settler *settler = &volume->settler;
	struct rounds *flushes = &settler->flushes;

	store_unreported(volume);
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
