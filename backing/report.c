/* Statistics, and the list of lost sectors. */
#include <string.h>
#include <sys/param.h>

#include "backing/io/scheduler.h"
#include "backing/volume/volume.h"

static size_t fixed_memory(const struct cache *cache)
{
	return sizeof(*cache) + map_memory(&cache->map) + policy_memory(cache->policy) +
	       slots_memory(&cache->slots) + (JOURNAL_BUFFERED_PAGES + DRAFT_BLOCKS) * PAGE_BYTES;
}

void cache_get_stats(const struct cache *cache, struct cache_stats *stats)
{
	const struct geometry *geometry = &cache->superblock.geometry;

	*stats = cache->stats;
	stats->path = cache->path;
	stats->identity = cache->identity;
	memcpy(stats->uuid, cache->superblock.uuid, sizeof(stats->uuid));
	stats->format_version = FORMAT_VERSION;
	stats->failed = cache->failed;
	stats->fenced = cache_is_fenced(cache);
	stats->taken_over = cache->lease.lost;
	stats->size = geometry->size;
	stats->metadata_bytes = geometry->size - (uint64_t)geometry->slots * CACHE_BLOCK_SIZE;
	stats->memory_bytes = fixed_memory(cache);
	stats->capacity_blocks = geometry->capacity;
	stats->write_limit_reached = cache->wear.exhausted;
	stats->lacks_space = cache->reservation.lacking;
	stats->ram_blocks = cache->ram.used;
	stats->ssd = cache->ssd.stats;
	mirror_get_stats(&cache->mirror, &stats->mirror);
	stats->mirror.writes_through = cache_writes_through(cache);
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume *volume = cache->volumes[number];

		if (!volume)
			continue;
		stats->cached_blocks += volume->blocks.cached;
		stats->dirty_blocks += volume->blocks.dirty;
		stats->lost_blocks += volume->blocks.lost;
		stats->memory_bytes += sizeof(*volume) +
				       2 * howmany(volume->blocks.groups, 64) * sizeof(uint64_t) +
				       batch_memory(&volume->cleaner.batch) +
				       disk_flush_memory(&volume->flush) +
				       ahead_memory(&volume->ahead);
		class_stats_add(stats->classes, volume->classes);
	}
}

uint64_t cache_members_generation(const struct cache *cache)
{
	return cache->mirror.label.generation;
}

void volume_get_stats(const struct volume *volume, struct volume_stats *stats)
{
	struct disk_cost cost = cost_estimate(&volume->disk.cost);

	*stats = (struct volume_stats){
		.number = volume->number,
		.path = volume_path(volume),
		.label = blob_text(&volume->record->fields[RECORD_LABEL]),
		.identity = blob_text(&volume->record->fields[RECORD_IDENTITY]),
		.size = volume->size,
		.state = volume->state,
		.disk_error = volume->cleaner.disk_error,
		.read_only = volume->writable.read_only,
		.missing_bytes = volume->writable.missing,
		.cached_blocks = volume->blocks.cached,
		.dirty_blocks = volume->blocks.dirty,
		.lost_blocks = volume->blocks.lost,
		.cleaned_blocks = volume->blocks.cleaned,
		.unwritable_blocks = cleaner_unwritable(&volume->cleaner),
		.doubtful_bytes = extents_bytes(&volume->flush.doubtful),
		.unverified_blocks = volume->blocks.unverified,
		.seek_ns = (uint64_t)cost.seek_ns,
		.bytes_per_second = (uint64_t)(NS_PER_SECOND / cost.byte_ns),
		.stale_blocks = volume->verifier.stale,
		.disk = volume->disk.stats,
	};
	memcpy(stats->classes, volume->classes, sizeof(stats->classes));
	scheduler_get_stats(&volume->disk, &stats->queue);
}

void cache_list_lost(const struct cache *cache,
		     void (*report)(void *context, const struct volume *volume, uint64_t offset,
				    uint64_t length),
		     void *context)
{
	uint64_t unlisted = 0;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume *volume = cache->volumes[number];

		if (!volume)
			continue;
		unlisted += volume->blocks.lost;
		for (unsigned int i = 0; i < volume->flush.doubtful.count; i++) {
			const struct extent *range = &volume->flush.doubtful.ranges[i];

			report(context, volume, range->start, range->end - range->start);
		}
	}
	for (uint32_t slot = 0; unlisted; slot++) {
		const struct entry *entry = cache_entry(cache, slot);

		if (entry->state != BLOCK_DAMAGED)
			continue;

		const struct volume *volume = entry_volume(cache, entry);
		uint64_t block = key_block(entry->key);

		for (unsigned int rest = entry->lost & volume_sectors(volume, block); rest;) {
			unsigned int first = __builtin_ctz(rest);
			unsigned int count = __builtin_ctz(~(rest >> first));

			report(context, volume,
			       block * CACHE_BLOCK_SIZE + first * CACHE_SECTOR_SIZE,
			       count * CACHE_SECTOR_SIZE);
			rest &= ~0u << (first + count);
		}
		unlisted--;
	}
}
