#include "backing/core/superblock_writer.h"

#include <stdlib.h>

#include "backing/core/core.h"

uint64_t superblock_writer_request(struct cache *cache)
{
	return rounds_request(&cache->superblock_writer.rounds);
}

int superblock_writer_result(const struct cache *cache, uint64_t ticket)
{
	return rounds_result(&cache->superblock_writer.rounds, ticket);
}

/* On another thread, so it touches only what stays the same while the cache is open. */
static int store(struct io *io)
{
	struct cache *cache = io->context;

	if (!device_is_open(&cache->ssd))
		return -ENODEV;
	return superblock_store(&cache->ssd, io->buffer, io->length,
				cache->superblock.copy_is_newer);
}

static void stored(struct io *io, int result)
{
	struct cache *cache = io->context;

	free(io->buffer);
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
	writer->io = (struct io){
		.operation = IO_CALL,
		.buffer = buffer,
		.length = superblock_encode(&cache->superblock, buffer),
		.call = store,
		.done = stored,
		.context = cache,
	};
	cache->queue->operations->start(cache->queue, &writer->io);
}
