#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/block/blocks.h"

#define MAX_REGIONS (1u << 22)
#define SHORTEST_REGION 64 /* blocks */
#define RUN_BLOCKS 256
#define LOOKUPS_PER_CALL 4096
/* Hosts come first, but a disk that is never idle must get through too. */
#define READER_GRACE_NS (20 * NS_PER_MS)
#define TRICKLE_NS (250 * NS_PER_MS)
#define RETRY_NS NS_PER_SECOND

void verifier_free_regions(struct verifier *verifier)
{
	free(verifier->regions);
	verifier->regions = NULL;
}

/* Marking */

void verifier_begin(struct volume *volume, uint64_t first, bool required)
{
	struct verifier *verifier = &volume->verifier;
	uint64_t blocks = howmany(volume->size, CACHE_BLOCK_SIZE);

	verifier->required = required || (verifier->required && volume->blocks.unverified);
	verifier->cursor = MIN(first, verifier_progress(volume));
	verifier->region_blocks = MAX(howmany(blocks, MAX_REGIONS), SHORTEST_REGION);
	verifier->region_count = howmany(blocks, verifier->region_blocks);
	verifier_free_regions(verifier);
	if (verifier->cursor >= blocks || volume->blocks.cached == volume->blocks.dirty)
		walk_begin(&verifier->walk, volume, 0, 0);
	else
		walk_begin(&verifier->walk, volume, verifier->cursor, blocks - verifier->cursor);
}

static bool mark(void *context, uint32_t slot)
{
	struct volume *volume = context;
	struct verifier *verifier = &volume->verifier;

	const struct entry *entry = cache_entry(volume->cache, slot);
	uint64_t region = key_block(entry->key) / verifier->region_blocks;

	if (!entry_is_live(entry) || entry_is_dirty(entry))
		return true;
	verifier->regions[region / 64] |= UINT64_C(1) << region % 64;
	unverified_add(volume, slot);
	return true;
}

int verifier_mark(struct volume *volume)
{
	struct verifier *verifier = &volume->verifier;

	if (!verifier->walk.count)
		return 0;
	if (!verifier->regions)
		verifier->regions = calloc(howmany(verifier->region_count, 64), sizeof(uint64_t));

	int result = verifier->regions && unverified_allocate(volume->cache)
			     ? walk_run(&verifier->walk, mark, volume)
			     : -ENOMEM;

	/* Frees the bits if none was set. */
	unverified_subtract(volume, 0);
	return result;
}

/* Checking */

static uint32_t find_unverified(const struct volume *volume, uint64_t block)
{
	uint32_t slot = volume->blocks.unverified ? blocks_find(volume, block) : NO_SLOT;

	return slot != NO_SLOT && slot_is_unverified(&volume->cache->unverified, slot) ? slot
										       : NO_SLOT;
}

bool verifier_check(struct volume *volume, uint64_t block, const void *data)
{
	struct verifier *verifier = &volume->verifier;
	struct cache *cache = volume->cache;
	uint32_t slot = find_unverified(volume, block);

	if (slot == NO_SLOT)
		return true;

	const struct entry *entry = cache_entry(cache, slot);

	if (data &&
	    entry->checksum == (uint32_t)block_checksum(cache->journal.seed, entry->key, data)) {
		unverified_remove(cache, slot);
		return true;
	}

	/* One that is no longer clean differs because a write of ours is under way. */
	bool stale = data && entry->state == BLOCK_CLEAN;

	if (!blocks_try_discard(cache, slot))
		return false;
	if (stale && !verifier->stale++)
		cache_log(
			cache,
			"%s was written without its cache; cached blocks that differ from it are dropped",
			volume_path(volume));
	verifier->required |= stale;
	return true;
}

/* The background pass. It takes no locks, as a block that a host writes stops being unverified. */

/* Moves the cursor to the next unverified block, and returns its slot; NO_SLOT to go on later. */
static uint32_t seek(struct volume *volume, unsigned int *budget)
{
	struct verifier *verifier = &volume->verifier;

	for (; *budget && volume->blocks.unverified; --*budget) {
		uint64_t region = verifier->cursor / verifier->region_blocks;

		if (region >= verifier->region_count)
			return NO_SLOT;

		uint64_t rest = verifier->regions[region / 64] >> region % 64;

		if (!(rest & 1)) {
			region += rest ? (uint64_t)__builtin_ctzll(rest) : 64 - region % 64;
			verifier->cursor = region * verifier->region_blocks;
			continue;
		}

		uint32_t slot = find_unverified(volume, verifier->cursor);

		if (slot != NO_SLOT)
			return slot;
		verifier->cursor++;
	}
	cache_wake(volume->cache);
	return NO_SLOT;
}

static void run_read(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct verifier *verifier = &volume->verifier;

	verifier->state = VERIFIER_COMPARING;
	verifier->read_failed = result != 0;
	verifier->read_ns = volume->cache->now_ns;
	verifier->resume_ns = result ? verifier->read_ns + RETRY_NS : 0;
}

static void start_run(struct volume *volume)
{
	struct verifier *verifier = &volume->verifier;
	uint64_t end = MIN(verifier->cursor + RUN_BLOCKS, howmany(volume->size, CACHE_BLOCK_SIZE));

	while (find_unverified(volume, end - 1) == NO_SLOT)
		end--;

	uint64_t offset = verifier->cursor * CACHE_BLOCK_SIZE;
	uint64_t whole = end * CACHE_BLOCK_SIZE - offset;
	uint64_t length = MIN(whole, volume->size - offset);
	uint8_t *data = io_allocate(whole);

	if (!data)
		return;
	memset(data + length, 0, whole - length);
	verifier->run_end = end;
	verifier->state = VERIFIER_READING;
	io_start_read(&verifier->io, &volume->disk, offset, data, length, run_read, volume);
}

static void compare_run(struct volume *volume)
{
	struct verifier *verifier = &volume->verifier;
	uint8_t *data = verifier->io.buffer;

	for (; verifier->cursor < verifier->run_end; verifier->cursor++) {
		uint64_t at = verifier->cursor * CACHE_BLOCK_SIZE - verifier->io.offset;

		if (!verifier_check(volume, verifier->cursor,
				    verifier->read_failed ? NULL : data + at))
			return;
	}
	free(data);
	verifier->state = VERIFIER_IDLE;
	cache_wake(volume->cache);
}

static bool may_read(const struct volume *volume)
{
	uint64_t now_ns = volume->cache->now_ns;

	if (now_ns < volume->verifier.resume_ns)
		return false;
	return now_ns - volume->verifier.read_ns >= TRICKLE_NS ||
	       (!volume->disk.stats.in_flight && now_ns - volume->load.read_ns >= READER_GRACE_NS);
}

static bool drop_clean(void *cache, uint32_t slot)
{
	const struct entry *entry = cache_entry(cache, slot);

	return !entry_is_live(entry) || entry_is_dirty(entry) || blocks_try_discard(cache, slot);
}

/* What a disk loses by shrinking does not come back with its size. */
static void drop_cut_blocks(struct volume *volume)
{
	struct verifier *verifier = &volume->verifier;
	uint64_t missing = MAX(verifier->missing, volume->writable.missing);

	if (verifier->missing != volume->writable.missing) {
		uint64_t first = (volume->size - MIN(missing, volume->size)) / CACHE_BLOCK_SIZE;

		if (verifier->cut.count)
			first = MIN(first, key_block(verifier->cut.first_key));
		walk_begin(&verifier->cut, volume, first,
			   howmany(volume->size, CACHE_BLOCK_SIZE) - first);
		verifier->missing = volume->writable.missing;
	}
	if (verifier->cut.count && !walk_run(&verifier->cut, drop_clean, volume->cache))
		verifier->cut.count = 0;
}

void verifier_advance(struct volume *volume)
{
	struct verifier *verifier = &volume->verifier;
	struct cache *cache = volume->cache;
	unsigned int budget = LOOKUPS_PER_CALL;
	uint32_t slot;

	if (volume->state == VOLUME_CACHED)
		drop_cut_blocks(volume);
	if (verifier->state == VERIFIER_COMPARING)
		compare_run(volume);
	if (!verifier->regions || verifier->state != VERIFIER_IDLE ||
	    volume->state == VOLUME_STARTING)
		return;
	if (!volume->blocks.unverified) {
		verifier_free_regions(verifier);
	} else if (volume->state != VOLUME_CACHED) {
		return;
	} else if (!verifier->required && cache->superblock.settings.trust_clean) {
		while ((slot = seek(volume, &budget)) != NO_SLOT)
			unverified_remove(cache, slot);
	} else if (may_read(volume) && seek(volume, &budget) != NO_SLOT) {
		start_run(volume);
	}
}

uint64_t verifier_progress(const struct volume *volume)
{
	return volume->blocks.unverified ? volume->verifier.cursor : ALL_VERIFIED;
}
