#include <stdlib.h>
#include <string.h>

#include "backing/block/blocks.h"
#include "common/units.h"

#define LONGEST_WAIT_NS NS_PER_SECOND
#define FIRST_LIST_SIZE 256

void disk_flush_destroy(struct disk_flush *flush)
{
	free(flush->waiting[0].slots);
	free(flush->waiting[1].slots);
}

size_t disk_flush_memory(const struct disk_flush *flush)
{
	return (flush->waiting[0].size + flush->waiting[1].size) * sizeof(uint32_t);
}

static enum block_mark mark_for(uint64_t number)
{
	return number % 2 ? MARK_WRITTEN_ODD : MARK_WRITTEN_EVEN;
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

void disk_flush_add(struct volume *volume, uint32_t slot)
{
	struct disk_flush *flush = &volume->flush;
	uint64_t number = flush->flushes.started + 1;
	struct slot_list *list = &flush->waiting[number % 2];

	if (!list->count)
		flush->waiting_since_ns = volume->cache->now_ns;
	/* Without memory the block just stays as it is. */
	blocks_set_mark(cache_entry(volume->cache, slot),
			append(list, slot) ? mark_for(number) : MARK_NONE);
}

uint64_t disk_flush_request(struct disk_flush *flush)
{
	if (disk_flush_is_flushed(flush) && !flush->waiting[(flush->flushes.started + 1) % 2].count)
		return 0;
	return rounds_request(&flush->flushes);
}

bool disk_flush_is_idle(const struct disk_flush *flush)
{
	return rounds_idle(&flush->flushes) && !flush->waiting[0].count && !flush->waiting[1].count;
}

void disk_flush_acknowledge(struct disk_flush *flush, uint64_t offset, uint64_t length)
{
	flush->acknowledged_writes = flush->writes;
	extents_add(&flush->unflushed[(flush->flushes.started + 1) % 2], offset, length);
}

int disk_flush_report(struct volume *volume)
{
	struct disk_flush *flush = &volume->flush;
	bool lost = flush->unreported || flush->doubtful.count;

	if (flush->unreported && !flush->doubtful.count)
		cache_log(
			volume->cache,
			"%s failed a flush earlier and may have lost writes, so a host's flush fails once",
			volume_path(volume));
	flush->unreported = false;
	return lost ? -ENOTRECOVERABLE : 0;
}

void disk_flush_accept_loss(struct disk_flush *flush)
{
	flush->doubtful.count = 0;
	flush->unreported = false;
}

void disk_flush_close(struct disk_flush *flush)
{
	flush->doubtful.count = 0;
	flush->error = 0;
}

static void doubt_acknowledged_writes(struct volume *volume)
{
	struct disk_flush *flush = &volume->flush;
	bool known = flush->unflushed[0].count || flush->unflushed[1].count;

	extents_move(&flush->doubtful, &flush->unflushed[0]);
	extents_move(&flush->doubtful, &flush->unflushed[1]);
	if (known)
		cache_log(
			volume->cache,
			"cannot flush %s: %s; %s of acknowledged writes may be lost, so its hosts' flushes fail; 'dssadm check' lists them",
			volume_path(volume), strerror(-flush->error),
			units_size(extents_bytes(&flush->doubtful)).text);
	/* Also with no known range: the disk may have held writes from before it was opened. */
	flush->unreported |= flush->acknowledged_writes > flush->flushed_writes;
	flush->acknowledged_writes = flush->flushed_writes;
}

static void flushed(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct disk_flush *flush = &volume->flush;
	uint64_t number = flush->flushes.started;

	flush->error = disk_result(result);
	rounds_end(&flush->flushes, flush->error);
	if (!result) {
		flush->flushed_writes = flush->flushing_writes;
		flush->unflushed[number % 2].count = 0;
		return;
	}
	flush->failures++;
	flush->spoiled = flush->waiting[(number + 1) % 2].count;
	ahead_invalidate(&volume->ahead, 0, UINT64_MAX);
	doubt_acknowledged_writes(volume);
	cache_wake(volume->cache);
}

/* Applies the result of that flush to a slot, unless it has changed since. False if that has to
 * wait. */
static bool apply_to_slot(struct volume *volume, uint32_t slot, uint64_t number, bool durable)
{
	struct entry *entry = cache_entry(volume->cache, slot);

	if (entry->mark != mark_for(number) || key_volume(entry->key) != volume->number)
		return true;
	if (!blocks_can_change(volume->cache))
		return false;
	/* Invariant 4. After a failure the disk may lack it: a dirty block stays, and a copy goes.
	 */
	if (durable)
		blocks_mark_clean(volume->cache, slot);
	else if (entry_is_dirty(entry))
		blocks_set_mark(entry, MARK_NONE);
	else
		blocks_drop(volume->cache, slot, POLICY_DISCARDED);
	return true;
}

/* Works through what the flush that ended last has decided. False if the rest has to wait. */
static bool apply_result(struct volume *volume)
{
	struct disk_flush *flush = &volume->flush;
	uint64_t number = flush->flushes.ended;
	struct slot_list *list = &flush->waiting[number % 2];
	const struct slot_list *next = &flush->waiting[(number + 1) % 2];

	for (; flush->spoiled; flush->spoiled--)
		if (!apply_to_slot(volume, next->slots[flush->spoiled - 1], number + 1, false))
			return false;
	for (; flush->applied < list->count; flush->applied++)
		if (!apply_to_slot(volume, list->slots[flush->applied], number,
				   flush->flushes.failed != number))
			return false;
	if (list->count > 0)
		cache_wake(volume->cache);
	list->count = 0;
	flush->applied = 0;
	return true;
}

/* Hosts log in again unawares after a restart, so the news must outlive the process. */
static void store_unreported(struct volume *volume)
{
	struct cache *cache = volume->cache;

	if (volume->record->writes_lost == volume->flush.unreported || !volume->record->used ||
	    cache->failed || cache->options.read_only)
		return;
	volume->record->writes_lost = volume->flush.unreported;
	superblock_writer_request(cache);
}

void disk_flush_advance(struct volume *volume)
{
	struct disk_flush *flush = &volume->flush;
	struct rounds *flushes = &flush->flushes;

	store_unreported(volume);
	if (flushes->started != flushes->ended || !apply_result(volume))
		return;
	if (flush->waiting[(flushes->started + 1) % 2].count &&
	    volume->cache->now_ns - flush->waiting_since_ns >= LONGEST_WAIT_NS)
		rounds_request(flushes);
	if (!rounds_due(flushes))
		return;
	flushes->started++;
	flush->flushing_writes = flush->writes;
	flush->io = (struct io){
		.device = &volume->disk,
		.operation = IO_FLUSH,
		.done = flushed,
		.context = volume,
	};
	io_start(&flush->io);
}

void disk_flush_restore(struct volume *volume)
{
	volume->flush.unreported = volume->record->writes_lost;
}
