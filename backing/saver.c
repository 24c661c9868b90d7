#include "backing/saver.h"

#include <stdlib.h>

#include "backing/failure.h"

uint64_t saver_request(struct cache *cache)
{
	return rounds_request(&cache->saver.rounds);
}

int saver_result(const struct cache *cache, uint64_t ticket)
{
	return rounds_result(&cache->saver.rounds, ticket);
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
	rounds_end(&cache->saver.rounds, result);
	if (result)
		failure_declare(cache, result);
}

void saver_advance(struct cache *cache)
{
	struct saver *saver = &cache->saver;

	if (!rounds_due(&saver->rounds))
		return;

	uint8_t *buffer = io_allocate(SUPERBLOCK_MAX_SIZE);

	if (!buffer)
		return;
	saver->rounds.started++;
	cache->superblock.generation++;
	saver->io = (struct io){
		.operation = IO_CALL,
		.buffer = buffer,
		.length = superblock_encode(&cache->superblock, buffer),
		.call = store,
		.done = stored,
		.context = cache,
	};
	cache->queue->operations->start(cache->queue, &saver->io);
}
