/* Changing an open cache's settings and notes. */
#include <sys/param.h>
#include <unistd.h>

#include "backing/core/core.h"
#include "common/units.h"

static uint64_t machine_bytes(void)
{
	return (uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
}

int cache_size_ram(struct cache *cache, uint64_t bytes)
{
	uint64_t blocks = MIN(bytes / CACHE_BLOCK_SIZE, cache->superblock.geometry.capacity);

	/* The kernel would grant it, and later kill tgtd for using it. */
	if (blocks * CACHE_BLOCK_SIZE > machine_bytes() / 4 * 3)
		return -ENOMEM;
	return ram_resize(&cache->ram, blocks);
}

const struct cache_settings *cache_get_settings(const struct cache *cache)
{
	return &cache->superblock.settings;
}

int cache_configure(struct cache *cache, const struct cache_settings *settings, struct error *error)
{
	if (settings->ram_bytes != cache->superblock.settings.ram_bytes &&
	    (settings->ram_bytes > machine_bytes() || cache_size_ram(cache, settings->ram_bytes)))
		return error_set(error, -ENOMEM,
				 "this machine cannot spare %s of memory; choose a smaller ram",
				 units_size(settings->ram_bytes).text);
	cache->superblock.settings = *settings;
	policy_configure(cache->policy, &cache->superblock.settings.policy);
	cache_wake(cache);
	return 0;
}

int cache_set_note(struct cache *cache, struct volume *volume, const void *bytes, size_t length)
{
	struct blob *note = volume ? &volume->record->fields[RECORD_NOTE] : &cache->superblock.note;

	if (length > note->length &&
	    !superblock_has_room(&cache->superblock, length - note->length))
		return -ENOSPC;
	return blob_set(note, bytes, length);
}

const void *cache_get_note(const struct cache *cache, const struct volume *volume, size_t *length)
{
	const struct blob *note =
		volume ? &volume->record->fields[RECORD_NOTE] : &cache->superblock.note;

	*length = note->length;
	return note->bytes;
}
