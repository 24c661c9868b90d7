#include "backing/core/superblock_writer.h"

#include <stdlib.h>

#include "backing/core/core.h"
#include "common/macros.h"

uint64_t superblock_writer_request(struct cache *cache)
{
	return rounds_request(&cache->superblock_writer.rounds);
}

int superblock_writer_result(const struct cache *cache, uint64_t ticket)
{
	return rounds_result(&cache->superblock_writer.rounds, ticket);
}

static void stored(struct twin_write *twin, int result)
{
	struct cache *cache = CONTAINER_OF(twin, struct cache, superblock_writer.write);

	free(twin->buffer);
	rounds_end(&cache->superblock_writer.rounds, result);
	if (result)
		cache_fail(cache, result);
}

void superblock_writer_advance(struct cache *cache)
{
	struct superblock_writer *writer = &cache->superblock_writer;

	if (!rounds_due(&writer->rounds))
		return;

	uint8_t *buffer = io_allocate(SUPERBLOCK_MAX_SIZE);

	if (!buffer)
		return;
	writer->rounds.started++;
	cache->superblock.generation++;
	writer->write = superblock_plan(&cache->mirror.aside, buffer,
					superblock_encode(&cache->superblock, buffer),
					cache->superblock.copy_is_newer);
	writer->write.done = stored;
	if (device_is_open(&cache->ssd)) {
		twin_start(&writer->write);
	} else {
		stored(&writer->write, -ENODEV);
		cache_wake(cache);
	}
}
