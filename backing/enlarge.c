#include "backing/enlarge.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/block/blocks.h"
#include "backing/mirror/level.h"
#include "common/units.h"

#define CHUNK_BLOCKS 1024u
#define CHUNK_BYTES ((uint64_t)CHUNK_BLOCKS * CACHE_BLOCK_SIZE)

/* The old slots below `count` go to the new ones from `first`. The rest are `shift` lower. */
struct relocation {
	uint32_t shift, count, first;
};

static struct relocation relocation_for(const struct geometry *old, const struct geometry *larger)
{
	uint32_t shift = (larger->data_offset - old->data_offset) / CACHE_BLOCK_SIZE;

	return (struct relocation){
		.shift = shift,
		.count = MIN(shift, old->slots),
		.first = (MAX(old->size, larger->data_offset) - larger->data_offset) /
			 CACHE_BLOCK_SIZE,
	};
}

/* G1 */
static bool has_room(const struct geometry *old, const struct geometry *larger)
{
	if (larger->capacity <= old->capacity || larger->data_offset < old->data_offset)
		return false;

	struct relocation relocation = relocation_for(old, larger);

	return (uint64_t)relocation.first + relocation.count <= larger->slots;
}

/* The least size that it can grow to, or 0 if there is none. */
static uint64_t least_size(const struct geometry *old, uint32_t spare_slots)
{
	uint64_t low = old->capacity;
	uint64_t high = GEOMETRY_MAX_CAPACITY;
	struct geometry larger;

	while (low < high) {
		uint64_t middle = (low + high) / 2;

		if (geometry_for_capacity(&larger, middle, spare_slots) && has_room(old, &larger))
			high = middle;
		else
			low = middle + 1;
	}
	return geometry_for_capacity(&larger, low, spare_slots) && has_room(old, &larger)
		       ? larger.size
		       : 0;
}

static const struct member *smallest_member(const struct mirror *mirror, bool with_files)
{
	const struct member *smallest = NULL;

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		const struct member *member = mirror->members[i];

		if (member && (with_files || !member->device.is_file) &&
		    (!smallest || member->device.size < smallest->device.size))
			smallest = member;
	}
	return smallest;
}

static int explain_size(const struct cache *cache, const struct member *limit, uint64_t size,
			struct error *error)
{
	const struct cache_growth *growth = cache->options.growth;
	const struct geometry *old = &cache->superblock.geometry;
	uint64_t least = roundup(least_size(old, growth->spare_slots), UINT64_C(1) << 20);

	if (size < old->size)
		return error_set(
			error, -ERANGE,
			"%s takes %s, and a cache cannot shrink; 'dssadm replace' moves its disks to a smaller one",
			cache->path, units_size(old->size).text);
	if (!least)
		return error_set(error, -ERANGE, "%s is as large as a cache can be", cache->path);
	if (growth->size)
		return error_set(
			error, -ERANGE, "%s takes %s already; to grow it, give --size %s or more",
			cache->path, units_size(old->size).text, units_exact_size(least).text);
	return error_set(
		error, -ERANGE,
		"%s has no room to grow: it has %s, and the cache takes %s; enlarge it to %s or more%s",
		limit->path, units_size(size).text, units_size(old->size).text,
		units_exact_size(least).text, limit->device.is_file ? ", or give --size" : "");
}

/* A cache that does not fit in RAM could not be opened to get at its dirty blocks. */
static int check_memory(const struct cache *cache, const struct geometry *larger,
			struct error *error)
{
	uint64_t available = cache->options.growth->memory_bytes;
	uint64_t needed = UINT64_MAX;
	struct map map;
	/* Neither touches its memory before it holds blocks. */
	struct policy *policy = policy_create(&cache->superblock.settings.policy, larger->slots,
					      larger->capacity, (struct policy_owner){ 0 });

	if (policy && !map_init(&map, larger->slots)) {
		needed = map_memory(&map) + policy_memory(policy) +
			 cache->superblock.settings.ram_bytes;
		map_destroy(&map);
	}
	policy_destroy(policy);
	if (needed <= available)
		return 0;
	return error_set(
		error, -ENOMEM,
		"a cache of %s needs %s RAM%s, and this server has %s available; add RAM, or ask for less with --size",
		units_size(larger->size).text,
		needed == UINT64_MAX ? "more" : units_size(needed).text,
		needed == UINT64_MAX ? "" : " when it is full", units_size(available).text);
}

int enlarge_plan(const struct cache *cache, struct geometry *larger, struct error *error)
{
	const struct cache_growth *growth = cache->options.growth;
	/* With a size, files are extended to it. */
	const struct member *limit = smallest_member(&cache->mirror, !growth->size);
	uint64_t size = growth->size || !limit ? growth->size : limit->device.size;

	if (mirror_is_degraded(&cache->mirror))
		return error_set(
			error, -ENODEV,
			"the mirror %s is degraded; make it whole with 'dssadm mirror add', or run 'dssadm mirror remove', and then grow it",
			cache->path);
	if (limit && size > limit->device.size)
		return error_set(error, -ERANGE, "%s has only %s; enlarge it, or ask for less",
				 limit->path, units_size(limit->device.size).text);
	if (!geometry_for_size(larger, size, growth->spare_slots) ||
	    !has_room(&cache->superblock.geometry, larger))
		return explain_size(cache, limit, size, error);
	return check_memory(cache, larger, error);
}

struct enlargement {
	struct cache *cache;
	const struct geometry *old, *larger;
	struct relocation relocation;
	struct map map;
	uint8_t *chunk;
	struct error *error;
};

/* The work is in three parts: the moved blocks, the journal's copy and its first ring. */
static void report(const struct cache *cache, uint64_t remaining_blocks)
{
	const struct cache_growth *growth = cache->options.growth;

	if (growth && growth->progress)
		growth->progress(growth->context, remaining_blocks * CACHE_BLOCK_SIZE);
}

static int check_written(const struct enlargement *work, int result)
{
	if (!result)
		return 0;
	return error_set(work->error, result, "cannot write to %s: %s", work->cache->path,
			 strerror(-result));
}

static int prepare_space(struct enlargement *work)
{
	struct cache *cache = work->cache;
	uint64_t asked = cache->options.growth->size / CACHE_BLOCK_SIZE * CACHE_BLOCK_SIZE;

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		struct member *member = cache->mirror.members[i];
		int result = member ? member_extend(member, MAX(asked, work->larger->size)) : 0;

		if (result)
			return error_set(
				work->error, result,
				"cannot reserve %s for %s: %s; ask for less with --size, or make room",
				units_size(work->larger->size).text, member->path,
				strerror(-result));
		if (member && cache->superblock.settings.discard != DISCARD_MODE_OFF)
			member_discard(member, work->old->size, work->larger->size);
	}
	return 0;
}

static bool is_live(const struct cache *cache, uint32_t slot)
{
	return slot < cache->map.touched && entry_is_live(cache_entry(cache, slot));
}

static bool is_intact(const struct cache *cache, uint32_t slot, const uint8_t *data)
{
	const struct entry *entry = cache_entry(cache, slot);

	return (uint32_t)block_checksum(cache->journal.seed, entry->key, data) == entry->checksum;
}

static bool read_from_any_member(const struct enlargement *work, uint32_t slot, uint8_t *data)
{
	struct device *members[MIRROR_MEMBERS];
	unsigned int count = mirror_devices(&work->cache->mirror, members);

	for (unsigned int i = 0; i < count; i++)
		if (!device_read(members[i], geometry_slot_offset(work->old, slot), data,
				 CACHE_BLOCK_SIZE) &&
		    is_intact(work->cache, slot, data))
			return true;
	return false;
}

static void place(struct enlargement *work, uint32_t slot, uint32_t new_slot)
{
	work->map.entries[new_slot] = *cache_entry(work->cache, slot);
	map_link(&work->map, new_slot);
}

/* A read error may pass, so only the operator's check may give a dirty block up. */
static int move_chunk(struct enlargement *work, uint32_t first, uint32_t count)
{
	struct cache *cache = work->cache;
	uint32_t new_first = work->relocation.first + first;
	uint64_t length = (uint64_t)count * CACHE_BLOCK_SIZE;

	if (device_read(&cache->ssd, geometry_slot_offset(work->old, first), work->chunk, length))
		memset(work->chunk, 0, length);
	for (uint32_t i = 0; i < count; i++) {
		const struct entry *entry = cache_entry(cache, first + i);
		uint8_t *data = work->chunk + (size_t)i * CACHE_BLOCK_SIZE;

		if (!is_live(cache, first + i))
			continue;
		if (is_intact(cache, first + i, data) ||
		    read_from_any_member(work, first + i, data) || entry->lost == ALL_SECTORS)
			place(work, first + i, new_first + i);
		else if (entry_is_dirty(entry))
			return error_set(
				work->error, -EBADMSG,
				"%s keeps its size, since a dirty block that has to move is damaged; run 'dssadm check %s', and then grow it",
				cache->path, cache->path);
	}
	return check_written(work, device_write(&cache->ssd,
						geometry_slot_offset(work->larger, new_first),
						work->chunk, length));
}

static int relocate_blocks(struct enlargement *work)
{
	const struct cache *cache = work->cache;
	uint32_t end = MIN(work->relocation.count, cache->map.touched);
	int result = 0;

	for (uint32_t first = 0; first < end && !result; first += CHUNK_BLOCKS) {
		report(cache, end - first + 2 * (uint64_t)work->larger->journal_pages);
		result = move_chunk(work, first, MIN(end - first, CHUNK_BLOCKS));
	}
	for (uint32_t slot = end; slot < cache->map.touched && !result; slot++)
		if (is_live(cache, slot))
			place(work, slot, slot - work->relocation.shift);
	return result;
}

/*
 * A whole lap of sweeps, so that recovery meets no gap and no page of the old journal. The pages
 * confirm nothing new: if they are left behind by a crash, they can mislead no later search.
 */
static int write_journal_copy(struct enlargement *work)
{
	struct cache *cache = work->cache;
	const struct geometry *larger = work->larger;
	struct page_header header = { .sequence = cache->journal.durable,
				      .durable = cache->journal.durable,
				      .epoch = cache->superblock.epoch };
	uint64_t swept = 0;
	int result = 0;

	for (uint32_t left = larger->journal_pages; left && !result;) {
		uint64_t first = header.sequence + 1;
		uint32_t count =
			MIN(MIN(left, CHUNK_BLOCKS), geometry_pages_to_wrap(larger, first));

		report(cache, (uint64_t)left + larger->journal_pages);
		for (uint32_t i = 0; i < count; i++) {
			uint8_t *page = work->chunk + (size_t)i * PAGE_BYTES;

			header.sequence++;
			page_begin(page);
			swept += page_sweep(page, &work->map, swept);
			page_stamp(page, &header, cache->journal.seed);
		}
		result = device_write(&cache->ssd, geometry_page_offset(larger, first, true),
				      work->chunk, (uint64_t)count * PAGE_BYTES);
		left -= count;
	}
	return check_written(work, result ? result : device_flush(&cache->ssd));
}

static int commit(struct enlargement *work)
{
	struct cache *cache = work->cache;
	struct superblock *superblock = &cache->superblock;

	if (!lease_confirm(cache))
		return error_set(work->error, -EBUSY, "another server has taken over %s",
				 cache->path);
	superblock->geometry = *work->larger;
	superblock->journal_floor = cache->journal.durable + work->larger->journal_pages;
	superblock->growing = true;
	mirror_set_size(&cache->mirror, work->larger->size);
	return check_written(work, superblock_write(superblock, &cache->ssd));
}

typedef int enlarge_step(struct enlargement *work);

int enlarge_store(struct cache *cache, const struct geometry *larger, struct error *error)
{
	static enlarge_step *const steps[] = {
		prepare_space, relocate_blocks, write_journal_copy, commit, NULL,
	};
	struct enlargement work = {
		.cache = cache,
		.old = &cache->superblock.geometry,
		.larger = larger,
		.relocation = relocation_for(&cache->superblock.geometry, larger),
		.chunk = io_allocate(CHUNK_BYTES),
		.error = error,
	};
	int result = 0;

	if (!work.chunk || map_init(&work.map, larger->slots))
		result = error_set(error, -ENOMEM, "no memory to grow %s", cache->path);
	for (unsigned int i = 0; steps[i] && !result; i++)
		result = steps[i](&work);
	map_destroy(&work.map);
	free(work.chunk);
	return result;
}

/* A page that cannot be read is left blank, and is then like any that is damaged. */
static void read_pages(struct device *ssd, uint64_t offset, uint8_t *pages, uint64_t length)
{
	if (!device_read(ssd, offset, pages, length))
		return;
	for (uint64_t done = 0; done < length; done += PAGE_BYTES)
		if (device_read(ssd, offset + done, pages + done, PAGE_BYTES))
			memset(pages + done, 0, PAGE_BYTES);
}

int enlarge_finish(struct cache *cache)
{
	const struct geometry *geometry = &cache->superblock.geometry;
	uint64_t size = (uint64_t)geometry->journal_pages * PAGE_BYTES;
	uint8_t *chunk = io_allocate(CHUNK_BYTES);
	/* G2. A crash may have left one copy of it behind, or not yet flushed. */
	int result = chunk ? mirror_level_superblocks(&cache->mirror, &cache->superblock) : -ENOMEM;

	for (uint64_t done = 0; done < size && !result; done += CHUNK_BYTES) {
		uint64_t length = MIN(size - done, CHUNK_BYTES);

		report(cache, (size - done) / PAGE_BYTES);
		read_pages(&cache->ssd, geometry->copy_offset + done, chunk, length);
		result = device_write(&cache->ssd, JOURNAL_OFFSET + done, chunk, length);
	}
	free(chunk);
	if (!result)
		result = device_flush(&cache->ssd);
	cache->superblock.growing = result != 0;
	return result;
}
